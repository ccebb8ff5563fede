"""Every benchmark of docs/performance.md, or the named ones. It takes about five minutes."""

import argparse

import against_pathsim
import against_script
import commands
import scaling

PARTS = {
    "script": against_script.main,
    "pathsim": against_pathsim.main,
    "commands": commands.start_up,
    "memory": commands.memory,
    "scaling": scaling.main,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--quick", action="store_true", help="only show that they run")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"{min(unknown)} is unknown; choose from {', '.join(PARTS)}")
    for part in arguments.parts or PARTS:
        PARTS[part](arguments.quick)
