"""The shipped scenarios."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]


def example_paths() -> dict[str, Path]:
    # A wheel carries a copy of the checkout's scenarios folder inside the package.
    inside = _PACKAGE / "examples"
    folder = inside if inside.is_dir() else _PACKAGE.parent / "scenarios"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def example_path(name: str) -> Path | None:
    return example_paths().get(name.lower())
