"""The published libraries of a checkout, and rustdoc's JSON for each."""

import json
import os
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Json = Any

# The layout of the JSON that `syntax.py` and `api.py` read. Rust 1.95 writes it.
FORMAT_VERSION = 57


@dataclass(frozen=True)
class Library:
    package: str
    features: tuple[str, ...]
    # The version that it requires of each package that it depends on.
    requirements: dict[str, str]

    @property
    def crate(self) -> str:
        return self.package.replace("-", "_")


class Workspace:
    def __init__(self, root: Path) -> None:
        self.root = root
        metadata = json.loads(self._cargo("metadata", "--format-version=1", "--no-deps"))
        self._packages: list[Json] = metadata["packages"]
        self._target = Path(metadata["target_directory"])

    def libraries(self) -> list[Library]:
        """Each comes after those that it depends on."""
        waiting = [
            Library(
                package["name"],
                tuple(name for name in package["features"] if name != "default"),
                {on["name"]: on["req"] for on in package["dependencies"] if on["kind"] is None},
            )
            for package in self._packages
            if package["publish"] != [] and any("lib" in t["kind"] for t in package["targets"])
        ]
        ordered: list[Library] = []
        while waiting:
            names = {library.package for library in waiting}
            ordered.append(next(each for each in waiting if names.isdisjoint(each.requirements)))
            waiting.remove(ordered[-1])
        return ordered

    def example_dependencies(self) -> list[Json]:
        return next(p for p in self._packages if p["name"] == "flashblox-examples")["dependencies"]

    def document(self, library: Library, feature: str | None) -> Json:
        # A public path may lead into a hidden module of another crate.
        flags = "-Z unstable-options --output-format json --document-hidden-items --cap-lints allow"
        arguments = ["--no-deps", "--lib", "-p", library.package, f"--features={feature or ''}"]
        output = self._target / "doc" / f"{library.crate}.json"
        output.unlink(missing_ok=True)
        self._cargo("doc", *arguments, RUSTC_BOOTSTRAP="1", RUSTDOCFLAGS=flags)
        document = json.loads(output.read_text())
        if (found := document["format_version"]) != FORMAT_VERSION:
            raise SystemExit(f"rustdoc writes format {found}, and this reads {FORMAT_VERSION}")
        return document

    def build_blox(self) -> Path:
        self._cargo("build", "-p", "blox")
        return self._target / "debug" / "blox"

    def _cargo(self, *arguments: str, **variables: str) -> str:
        command, environment = ["cargo", *arguments], os.environ | variables
        return subprocess.check_output(command, cwd=self.root, env=environment, text=True)
