"""Every path by which a program can name an item, through re-exports between crates."""

from collections.abc import Iterator
from dataclasses import dataclass

from workspace import Json

# An item's kind and the path of its definition, which identify it in any crate's JSON.
Key = tuple[str, ...]


def key_of(document: Json, item_id: int) -> Key:
    summary = document["paths"][str(item_id)]
    return (summary["kind"], *summary["path"])


def kind_of(item: Json) -> str:
    return next(iter(item["inner"]))


def visible(document: Json, ids: list[int | None]) -> list[Json]:
    """Leaves out what is private or hidden: neither is a promise."""
    items = [document["index"].get(str(item_id)) for item_id in ids]
    return [item for item in items if item and "doc(hidden)" not in str(item["attrs"])]


@dataclass(frozen=True)
class Export:
    path: str
    key: Key
    document: Json
    # `None` for a whole crate of another project.
    item: Json


class Exports:
    def __init__(self) -> None:
        # The first path found for each item. Signatures are written with these.
        self.names: dict[Key, str] = {}
        self._definitions: dict[Key, tuple[Json, Json]] = {}

    def add(self, document: Json, is_default: bool) -> list[Export]:
        """A crate's exports. Add it after the crates it depends on, and its default build first."""
        own = {
            key_of(document, item["id"]): (document, item)
            for item in document["index"].values()
            if item["crate_id"] == 0 and str(item["id"]) in document["paths"]
        }
        others = self._definitions
        self._definitions = others | own
        root = document["index"][str(document["root"])]
        exports = list(self._walk(document, root, root["name"]))
        if not is_default:
            # What a feature adds must not be promised through a crate that leaves it off.
            self._definitions = own | others
        for export in exports:
            if export.item:
                self.names.setdefault(export.key, export.path)
        return exports

    def _walk(self, document: Json, module: Json, prefix: str) -> Iterator[Export]:
        for item in visible(document, module["inner"]["module"]["items"]):
            kind = kind_of(item)
            inner, name = item["inner"][kind], item["name"]
            if kind == "use":
                key, name = key_of(document, inner["id"]), inner["name"]
            elif kind == "extern_crate":
                key = ("module", inner["name"])
            else:
                key = key_of(document, item["id"])
            if key not in self._definitions and key[0] == "module" and len(key) == 2:
                yield Export(f"{prefix}::{name}", key, document, None)
                continue
            if key not in self._definitions:
                raise SystemExit(f"{prefix}::{name} comes from outside the workspace")
            home, target = self._definitions[key]
            if kind == "use" and inner["is_glob"]:
                yield from self._walk(home, target, prefix)
            elif kind_of(target) == "module":
                yield from self._walk(home, target, f"{prefix}::{name}")
            else:
                yield Export(f"{prefix}::{name}", key, home, target)
