"""Writes rustdoc's types, bounds and generics as Rust."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from exports import Key, key_of
from workspace import Json

PRELUDE = set(
    "AsMut AsRef Box Clone Copy Default DoubleEndedIterator Drop Eq ExactSizeIterator Extend Fn "
    "FnMut FnOnce From FromIterator Into IntoIterator Iterator Option Ord PartialEq PartialOrd "
    "Send Sized String Sync ToString TryFrom TryInto Unpin Vec".split()
)
# Rustdoc gives the path of a definition, which in another project is often private.
FOREIGN_PREFIXES = {"serde_core": "serde", "core": "std", "alloc": "std"}
FOREIGN_PATHS = {
    "openraft::config::Config": "openraft::Config",
    "openraft::node::BasicNode": "openraft::BasicNode",
    "openraft::raft::OneshotResponder": "openraft::impls::OneshotResponder",
}


class Unnameable(Exception):
    """No program can write this type or trait, so it is no part of the interface."""


def commas(parts: Iterable[str]) -> str:
    return ", ".join(parts)


def angled(parts: list[str]) -> str:
    return f"<{commas(parts)}>" if parts else ""


@dataclass(frozen=True)
class Syntax:
    document: Json
    names: dict[Key, str]
    self_type: str = "Self"
    # The name to give lifetimes that the source left out.
    elided: str | None = None

    def name(self, item_id: int) -> str:
        key = key_of(self.document, item_id)
        if key in self.names:
            return self.names[key]
        _, crate, *rest = key
        if any(crate == known[1] for known in self.names):
            raise Unnameable("::".join(key[1:]))
        crate = FOREIGN_PREFIXES.get(crate, crate)
        if crate == "std" and (rest[-1] in PRELUDE or rest == ["result", "Result"]):
            return rest[-1]
        modules = rest[:2] if rest[:2] == ["sync", "atomic"] else rest[:-1][:1]
        path = "::".join([crate, *modules, rest[-1]])
        return FOREIGN_PATHS.get(path, path)

    def path(self, path: Json, constraints: Iterable[str] = ()) -> str:
        name, arguments = self.name(path["id"]), path["args"] or {}
        if call := arguments.get("parenthesized"):
            return name + self._call(call["inputs"], call["output"])
        given = arguments.get("angle_bracketed", {"args": [], "constraints": []})
        parts = [*map(self._argument, given["args"]), *map(self._constraint, given["constraints"])]
        return name + angled([*parts, *constraints])

    def type(self, type_: Json) -> str:
        ((kind, inner),) = type_.items()
        match kind:
            case "resolved_path":
                return self.path(inner)
            case "generic":
                return self.self_type if inner == "Self" else inner
            case "primitive":
                return "!" if inner == "never" else inner
            case "tuple":
                return f"({commas(map(self.type, inner))}{',' * (len(inner) == 1)})"
            case "slice":
                return f"[{self.type(inner)}]"
            case "array":
                return f"[{self.type(inner['type'])}; {inner['len']}]"
            case "borrowed_ref":
                lifetime = self._lifetime(inner["lifetime"] or "'_")
                lifetime = "" if lifetime == "'_" else f"{lifetime} "
                return f"&{lifetime}{'mut ' * inner['is_mutable']}{self._pointee(inner['type'])}"
            case "raw_pointer":
                return (
                    f"*{'mut' if inner['is_mutable'] else 'const'} {self._pointee(inner['type'])}"
                )
            case "impl_trait":
                return f"impl {self.bounds(inner)}"
            case "dyn_trait":
                traits = [self._binder(t) + self.path(t["trait"]) for t in inner["traits"]]
                lifetimes = [self._lifetime(inner["lifetime"])] if inner["lifetime"] else []
                return "dyn " + " + ".join(traits + lifetimes)
            case "function_pointer":
                inputs = [type_ for _, type_ in inner["sig"]["inputs"]]
                return f"{self._binder(inner)}fn{self._call(inputs, inner['sig']['output'])}"
            case "qualified_path":
                owner = self.type(inner["self_type"])
                if inner["trait"] and inner["trait"]["path"]:
                    owner = f"<{owner} as {self.path(inner['trait'])}>"
                return f"{owner}::{inner['name']}"
        raise NotImplementedError(f"a type of kind {kind}")

    def bounds(self, bounds: list[Json]) -> str:
        return " + ".join(map(self._bound, bounds))

    def generics(self, *lists: Json, lifetimes: Iterable[str] = ()) -> tuple[str, str]:
        """The parameters and the `where` clause of several lists together."""
        first, rest, predicates = list(lifetimes), [], []
        for parameter in parameters(*lists):
            name, ((kind, inner),) = parameter["name"], parameter["kind"].items()
            if kind == "lifetime":
                first.append(f"{name}: {' + '.join(inner['outlives'])}".removesuffix(": "))
            elif kind == "type":
                rest.append(f"{name}: {self.bounds(inner['bounds'])}".removesuffix(": "))
            else:
                rest.append(f"const {name}: {self.type(inner['type'])}")
        for predicate in (each for generics in lists for each in generics["where_predicates"]):
            if bound := predicate.get("bound_predicate"):
                subject = self._binder(bound) + self.type(bound["type"])
                predicates.append(f"{subject}: {self.bounds(bound['bounds'])}")
            else:
                bound = predicate["lifetime_predicate"]
                predicates.append(f"{bound['lifetime']}: {' + '.join(bound['outlives'])}")
        return angled(first + rest), f" where {commas(predicates)}" if predicates else ""

    def _bound(self, bound: Json) -> str:
        if "outlives" in bound:
            return self._lifetime(bound["outlives"])
        if "use" in bound:
            names = (next(iter(captured.values())) for captured in bound["use"])
            return f"use<{commas(map(self._lifetime, names))}>"
        bound = bound["trait_bound"]
        return (
            "?" * (bound["modifier"] == "maybe") + self._binder(bound) + self.path(bound["trait"])
        )

    def _call(self, inputs: list[Json], output: Json) -> str:
        # A lifetime left out here belongs to the call.
        inner = replace(self, elided=None)
        return f"({commas(map(inner.type, inputs))})" + (
            f" -> {inner.type(output)}" if output else ""
        )

    def _argument(self, argument: Json) -> str:
        if "lifetime" in argument:
            return self._lifetime(argument["lifetime"])
        return self.type(argument["type"]) if "type" in argument else argument["const"]["expr"]

    def _constraint(self, constraint: Json) -> str:
        name, binding = constraint["name"], constraint["binding"]
        if "equality" in binding:
            return f"{name} = {self.type(binding['equality']['type'])}"
        return f"{name}: {self.bounds(binding['constraint'])}"

    def _pointee(self, type_: Json) -> str:
        text = self.type(type_)
        return f"({text})" if text.startswith(("dyn ", "impl ")) and " + " in text else text

    def _lifetime(self, name: str) -> str:
        return self.elided or name if name == "'_" else name

    def _binder(self, owner: Json) -> str:
        names = [parameter["name"] for parameter in owner["generic_params"]]
        return f"for{angled(names)} " if names else ""


def parameters(*lists: Json) -> list[Json]:
    """The generic parameters that have a name: all but those of `impl Trait` arguments."""
    every = (parameter for generics in lists for parameter in generics["params"])
    return [each for each in every if not each["kind"].get("type", {}).get("is_synthetic")]
