"""Fails if a crate in the dependency tree, for any platform, has no permitted licence.

cargo-deny does this too, but takes minutes to compile.
"""

import re
import subprocess
import sys

PERMITTED = {
    "Apache-2.0",
    "BSD-2-Clause",
    "BSD-3-Clause",
    "ISC",
    "MIT",
    "MIT-0",
    "Unicode-3.0",
    "Zlib",
}


def permitted(expression: str) -> bool:
    """Whether an SPDX expression can be met with permitted licences alone.

    >>> [permitted(it) for it in ("MIT/GPL-2.0", "ISC OR GPL-3.0 AND MIT")]
    [True, True]
    >>> [permitted(it) for it in ("", "GPL-3.0", "(MIT OR ISC) AND LGPL-2.1")]
    [False, False, False]
    """
    while group := re.search(r"\(([^()]*)\)", expression):
        verdict = "MIT" if permitted(group[1]) else "refused"
        expression = expression.replace(group[0], verdict)
    return any(
        all(name.strip() in PERMITTED for name in choice.split(" AND "))
        for choice in re.split(" OR |/", expression)
    )


def main() -> None:
    command = "cargo tree --locked --workspace --target all --prefix none -f {p}|{l}|"
    tree = subprocess.check_output(command.split(), text=True)
    crates = {tuple(line.split("|")[:2]) for line in tree.splitlines() if line}
    refused = [
        f"{crate} is under {licence or 'no SPDX licence'}"
        for crate, licence in sorted(crates)
        if not permitted(licence)
    ]
    if refused:
        sys.exit("\n".join(refused))
    print(f"{len(crates)} crates, all under permitted licences")


if __name__ == "__main__":
    main()
