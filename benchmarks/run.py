"""Every benchmark of docs/performance.md, or the named ones. It takes about half an hour."""

import argparse
from importlib import import_module

# Memory comes first, and modules load late, because a child's peak starts at its parent's size.
PARTS = {
    "memory": ("commands", "memory"),
    "commands": ("commands", "start_up"),
    "certify": ("commands", "certifying"),
    "tight": ("tight", "main"),
    "script": ("against_script", "main"),
    "pathsim": ("against_pathsim", "main"),
    "release": ("against_release", "main"),
    "scaling": ("scaling", "main"),
    "agents": ("agents", "main"),
    "media": ("media", "main"),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--quick", action="store_true", help="only show that they run")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"{min(unknown)} is unknown; choose from {', '.join(PARTS)}")
    for part, (module, function) in PARTS.items():
        if part in (arguments.parts or PARTS):
            getattr(import_module(module), function)(arguments.quick)
