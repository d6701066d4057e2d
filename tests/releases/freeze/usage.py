"""Runs `usage/` on the release's `blox`, and writes it out with what the release answered."""

import json
import re
import subprocess
import tempfile
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from package import GENERATED
from workspace import Json

ASK = "<?>"
CHOICES = re.compile(r"<(\S+\|\S+)>")
NAME_LIST = re.compile(r"[\w-]+(?:(?:,|,? or) [\w-]+)+")
TYPES = {
    bool: "boolean",
    int: "integer",
    float: "number",
    str: "string",
    list: "array",
    dict: "object",
}
# A scenario for each table, with a key that makes `blox` list the right ones.
KEY_PROBES = ["zzz = 1", "tenant = [{zzz = 1}]"]
KEY_PROBES += [f"tenant = [{{}}]\n{table}.zzz = 1" for table in ("drive", "swap", "compare")]


@dataclass(frozen=True)
class Blox:
    program: Path
    folder: Path

    def run(self, step: str) -> subprocess.CompletedProcess[str]:
        for name, lines in re.findall(r"^> (.*)\n((?:\|.*\n)*)", step, re.M):
            (self.folder / name).write_text(re.sub(r"^\| ?", "", lines, flags=re.M))
        command = [str(self.program), *step.splitlines()[0].split()[1:]]
        return subprocess.run(command, cwd=self.folder, capture_output=True, text=True)

    def names_offered(self, wrong_step: str) -> list[str]:
        """The accepted values, from the error that a wrong one gets."""
        outcome = self.run(wrong_step)
        message = re.sub(r"synthetic:|, not .*|For more information.*", "", outcome.stderr)
        lists = NAME_LIST.findall(message)
        if outcome.returncode == 0 or not lists:
            raise SystemExit(f"{wrong_step}was not refused with a list: {outcome.stderr}")
        return re.split(r",? or |, ", max(lists, key=len))


def write(program: Path, usage: Path, folder: Path) -> None:
    folder.mkdir(parents=True)
    scripts = {file.name: file.read_text() for file in sorted(usage.glob("*.txt"))}
    with tempfile.TemporaryDirectory() as scratch:
        if missing := unused(Blox(program, Path(scratch)), "".join(scripts.values())):
            raise SystemExit(f"add a use of each of these to {usage}: {', '.join(missing)}")
    for name, script in scripts.items():
        with tempfile.TemporaryDirectory() as scratch:
            blox = Blox(program, Path(scratch))
            steps = [
                freeze(blox, step) for step in re.findall(r"^\$.*\n(?:[^$].*\n)*", script, re.M)
            ]
        (folder / name).write_text(f"# {GENERATED}\n{''.join(steps)}")


def unused(blox: Blox, script: str) -> list[str]:
    """The commands, flags and scenario keys that the script leaves out."""
    missing = []
    listing = blox.run("$ --help").stdout.partition("Commands:")[2].partition("Options:")[0]
    for command in re.findall(r"^  (\S+)", listing, re.M):
        typed = " ".join(re.findall(rf"^\$ ({command}\b.*)", script, re.M)).split()
        options = re.findall(
            r"^ {2,6}(?:(-\w)\b,? ?)?(--[\w-]+)?", blox.run(f"$ help {command}").stdout, re.M
        )
        flags = {flag for pair in options for flag in pair} - {"", "-h", "--help"}
        missing += [f"{command} {word}" for word in sorted({command} | flags) if word not in typed]
    for probe in KEY_PROBES:
        (blox.folder / "probe.toml").write_text(probe)
        keys = blox.names_offered("$ run probe.toml --print\n")
        missing += [
            key for key in keys if not re.search(rf"^\|.*(\b{key} =|\[{key}\])", script, re.M)
        ]
    return sorted(set(missing))


def freeze(blox: Blox, step: str) -> str:
    if ASK in step:
        step = step.replace(ASK, f"<{'|'.join(blox.names_offered(step.replace(ASK, 'zzz')))}>")
    choices, stated = CHOICES.search(step), re.search(r"^\? (\d+)", step, re.M)
    for choice in choices[1].split("|") if choices else [""]:
        outcome = blox.run(CHOICES.sub(choice, step))
        if outcome.returncode != (int(stated[1]) if stated else 0):
            raise SystemExit(f"{step}{choice} exited with {outcome.returncode}: {outcome.stderr}")
    if step.endswith("\n=\n"):
        return step.removesuffix("=\n") + describe(outcome.stdout)
    return step


def describe(output: str) -> str:
    """A line for each object of the output, which is one JSON value or one on each line."""
    types: dict[str, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))

    def visit(parent: str, name: str, value: Json) -> None:
        types[parent][name] |= set() if value is None else {TYPES[type(value)]}
        if isinstance(value, list):
            for item in value:
                visit(parent, f"{name}[]", item)
        elif isinstance(value, dict):
            for key, item in value.items():
                visit(f"{parent}{name}.", key, item)

    for text in output.splitlines() if output.startswith('{"') else [output]:
        visit("", "$", json.loads(text))
    lines = []
    for parent, fields in types.items():
        # The paths of their fields show the objects and arrays that have any.
        leaves = [
            f"{name}:{'/'.join(sorted(found)) or 'any'}"
            for name, found in fields.items()
            if f"{parent}{name}." not in types and f"{name}[]" not in fields
        ]
        lines += [f"= {parent} {' '.join(leaves)}\n"] * bool(leaves)
    return "".join(lines)
