"""Freezes a checkout as a release: `python3 tests/releases/freeze NUMBER`."""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

sys.dont_write_bytecode = True

import package
import usage
from workspace import Workspace

RELEASES = Path(__file__).resolve().parents[1]


def main() -> None:
    parser = argparse.ArgumentParser(prog="freeze", description=__doc__)
    parser.add_argument("number", type=int, help="the release's number")
    parser.add_argument(
        "--checkout", type=Path, default=RELEASES.parents[1], help="by default, this one"
    )
    arguments = parser.parse_args()
    folder = RELEASES / str(arguments.number)
    if folder.exists():
        parser.error(f"{folder} exists, and a frozen release never changes")
    workspace = Workspace(arguments.checkout.resolve())
    # Cargo refuses a workspace with a half-written member, so the package moves in whole.
    with tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch, "release")
        usage.write(workspace.build_blox(), RELEASES / "usage", draft / "blox")
        package.write(workspace, arguments.number, draft)
        shutil.move(draft, folder)
    print(f"wrote {folder}; `cargo test --workspace --test released` checks it")


main()
