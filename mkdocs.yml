site_name: ncs-sim
site_description: Co-simulation of networked control, with certified self-triggered sampling
exclude_docs: make_api.py
use_directory_urls: false  # so that the site also opens from a folder

theme:
  name: material
  font: false  # no request leaves the site
  features: [navigation.sections, content.code.copy, search.highlight]

plugins: [search, offline]

markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.highlight
  - toc:
      permalink: true
      # The anchors that GitHub makes, so that one link serves the site and the Markdown.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

validation:
  omitted_files: warn
  anchors: warn

nav:
  - index.md
  - Tutorial:
      - tutorial.md
      - course.md
      - truetime.md
  - Recipes:
      - recipes/size-a-bus.md
      - recipes/compare-a-trigger.md
      - recipes/kalman-under-loss.md
      - recipes/mpc-sequences.md
  - Reference:
      - commands.md
      - Loops:
          - scenarios.md
          - plants.md
          - triggers.md
          - actuators.md
          - copies.md
          - agents.md
          - shared-plants.md
          - scheduling.md
      - Networks:
          - networks.md
          - wired.md
          - radios.md
          - gateways.md
          - traffic.md
      - Results:
          - metrics.md
          - guarantees.md
          - studies.md
          - output.md
      - input.md
      - python.md
      - api.md
      - upgrading.md
      - glossary.md
  - Background:
      - findings.md
      - rules.md
      - Proofs:
          - certificates.md
          - delay.md
          - tight.md
          - sampled.md
          - bounds.md
          - paper.md
      - integration.md
      - performance.md
      - architecture.md
