"""Fails if a crate that `cargo package` made lacks a file that it needs."""

import json
import posixpath
import re
import subprocess
import sys
import tarfile
from pathlib import Path

REQUIRED = {"LICENSE-APACHE", "LICENSE-MIT", "README.md"}
INCLUDE = re.compile(rb'include_(?:str|bytes)!\(\s*"([^"]+)"')


def missing(crate: Path) -> set[str]:
    """The licences, readme and files named by `include_str!` that are not in it."""
    wanted, present = set(REQUIRED), set()
    with tarfile.open(crate) as archive:
        for member in archive:
            path = member.name.split("/", 1)[1]
            present.add(path)
            # Fuzz targets are never part of a build, and read the checkout's seeds.
            is_built = path.endswith(".rs") and not path.endswith("/fuzz.rs")
            if is_built and (source := archive.extractfile(member)):
                for name in INCLUDE.findall(source.read()):
                    wanted.add(posixpath.normpath(f"{path}/../{name.decode()}"))
    return wanted - present


def main() -> None:
    command = "cargo metadata --no-deps --format-version 1"
    workspace = json.loads(subprocess.check_output(command.split()))
    crates = [
        Path(
            workspace["target_directory"], f"package/{it['name']}-{it['version']}.crate"
        )
        for it in workspace["packages"]
        if it["publish"] != []
    ]
    faults = [f"{it.name} lacks {path}" for it in crates for path in missing(it)]
    if faults:
        sys.exit("\n".join(faults))
    print(f"{len(crates)} packages, all complete")


if __name__ == "__main__":
    main()
