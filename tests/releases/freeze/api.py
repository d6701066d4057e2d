"""For each public item, lines of Rust that compile only while it can be used as released."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from exports import Export, Key, kind_of, visible
from syntax import Syntax, Unnameable, angled, commas, parameters
from workspace import Json

NO_GENERICS: Json = {"params": [], "where_predicates": []}
# Stable Rust cannot name the first three, and whether a type has `Drop` is its own affair.
UNPROMISED_TRAITS = {"Freeze", "UnsafeUnpin", "StructuralPartialEq", "TrivialClone", "Drop"}


def uses_of(export: Export, names: dict[Key, str]) -> Iterator[str]:
    """A line that holds `#` needs a name there, which the caller makes unique."""
    if export.item is None:
        yield f"same!({export.path}, {export.key[1]});"
    elif names[export.key] != export.path:
        yield f"same!({export.path}, {names[export.key]});"
    else:
        yield from Item(export, Syntax(export.document, names)).uses()


class Item:
    def __init__(self, export: Export, syntax: Syntax) -> None:
        self.path, self.item, self.syntax = export.path, export.item, syntax
        self.kind = kind_of(self.item)
        self.inner = self.item["inner"][self.kind]
        self.generics = self.inner.get("generics", NO_GENERICS)
        self.type = self.path + angled([each["name"] for each in parameters(self.generics)])

    def uses(self) -> Iterator[str]:
        match self.kind:
            case "function":
                yield call(self.syntax, self.path, self.inner, NO_GENERICS)
            case "constant":
                yield f"const _: {self.syntax.type(self.inner['type'])} = {self.path};"
            case "type_alias":
                target = self.syntax.type(self.inner["type"])
                yield self._function(f"x: *const {self.type}", f"*const {target}", "x")
                yield from self._defaults()
            case "struct":
                yield from self._struct()
                yield from self._defaults()
                yield from self._impls(self.inner["impls"])
            case "enum":
                yield from self._enum()
                yield from self._defaults()
                yield from self._impls(self.inner["impls"])
            case "trait":
                yield from self._trait()
                yield from self._impls(self.inner["implementations"])
            case _:
                raise NotImplementedError(f"{self.path} is a {self.kind}")

    def _function(self, inputs: str, output: str, body: str) -> str:
        generics, where = self.syntax.generics(self.generics)
        return f"fn #{generics}({inputs}){output and ' -> '}{output}{where} {{ {body} }}"

    def _visible(self, ids: list[int | None]) -> list[Json]:
        return visible(self.syntax.document, ids)

    def _defaults(self) -> Iterator[str]:
        """The type with its default parameters left out."""
        every = parameters(self.generics)
        defaults = [each["kind"].get("type", {}).get("default") for each in every]
        if any(defaults):
            kept = [each for each, default in zip(every, defaults) if not default]
            generics, _ = self.syntax.generics({"params": kept, "where_predicates": []})
            names = [each["name"] for each in kept]
            full = names + [self.syntax.type(default) for default in defaults if default]
            short_type, full_type = self.path + angled(names), self.path + angled(full)
            yield f"fn #{generics}(x: *const {short_type}) -> *const {full_type} {{ x }}"

    def _fields(self, item: Json, shape: Json) -> tuple[dict[str, str], bool]:
        """The public fields' types, and whether a program may list the fields as complete."""
        ids, is_stripped = [], False
        if isinstance(shape, dict):
            ((kind, inner),) = shape.items()
            ids = inner if kind == "tuple" else inner["fields"]
            is_stripped = kind != "tuple" and inner["has_stripped_fields"]
        syntax = replace(self.syntax, self_type=self.type)
        fields = {f["name"]: syntax.type(f["inner"]["struct_field"]) for f in self._visible(ids)}
        is_open = is_stripped or len(fields) < len(ids) or "non_exhaustive" in item["attrs"]
        return fields, not is_open

    def _literal(self, path: str, shape: Json, fields: dict[str, str]) -> str:
        if isinstance(shape, str):
            return self._function("", self.type, path)
        names = [f"a{name}" if name.isdigit() else name for name in fields]
        inputs = commas(f"{name}: {type_}" for name, type_ in zip(names, fields.values()))
        listed = f"({commas(names)})" if "tuple" in shape else f" {{ {commas(names)} }}"
        return self._function(inputs, self.type, path + listed)

    def _struct(self) -> Iterator[str]:
        fields, is_complete = self._fields(self.item, self.inner["kind"])
        if is_complete:
            yield self._literal(self.path, self.inner["kind"], fields)
        elif fields:
            checks = (
                f"let _: *const {type_} = &raw const x.{name};" for name, type_ in fields.items()
            )
            yield self._function(f"x: &{self.type}", "", " ".join(checks))

    def _enum(self) -> Iterator[str]:
        variants, arms = self._visible(self.inner["variants"]), []
        for variant in variants:
            name, shape = variant["name"], variant["inner"]["variant"]["kind"]
            fields, is_complete = self._fields(variant, shape)
            if is_complete and shape == "plain":
                arms.append(f"E::{name} => {{}}")
            elif is_complete:
                arms.append(f"E::{name} {{ .. }} => {{}}")
                yield self._literal(f"{self.path}::{name}", shape, fields)
            else:
                bindings = "".join(f"{field}: a{n}, " for n, field in enumerate(fields))
                checks = "".join(
                    f"let _: *const {t} = a{n}; " for n, t in enumerate(fields.values())
                )
                arms.append(f"E::{name} {{ {bindings}.. }} => {{ {checks}}}")
        is_whole = len(variants) == len(self.inner["variants"])
        if "non_exhaustive" in self.item["attrs"] or not is_whole:
            arms.append("_ => {}")
        body = f"use {self.path} as E; match x {{ {' '.join(arms)} }}"
        yield self._function(f"x: &{self.type}", "", body)
        if is_whole and all(v["inner"]["variant"]["kind"] == "plain" for v in variants):
            numbers, number = [], -1
            for variant in variants:
                stated = variant["inner"]["variant"]["discriminant"]
                number = int(stated["value"]) if stated else number + 1
                numbers.append(f"{variant['name']} = {number}")
            yield f"discriminants!({self.path}: {commas(numbers)});"

    def _trait(self) -> Iterator[str]:
        members = self._visible(self.inner["items"])
        arguments = [{"type": {"generic": each["name"]}} for each in parameters(self.generics)]
        given = {"angle_bracketed": {"args": arguments, "constraints": []}}
        bound = {
            "trait_bound": {
                "trait": {"id": self.item["id"], "args": given},
                "generic_params": [],
                "modifier": "none",
            }
        }
        own = {"name": "Own", "kind": {"type": {"bounds": [bound]}}}
        implementer = self.generics | {"params": [*self.generics["params"], own]}
        syntax = replace(self.syntax, self_type="Own")
        for member in members:
            path = f"<Own as {self.type}>::{member['name']}"
            if constant := member["inner"].get("assoc_const"):
                generics, where = syntax.generics(implementer)
                yield f"fn #{generics}() -> {syntax.type(constant['type'])}{where} {{ {path} }}"
            else:
                yield call(syntax, path, member["inner"]["function"], implementer)
        if self.inner["is_dyn_compatible"]:
            yield self._function(f"_: &dyn {self.type}", "", "")
        try:
            supertraits = self.syntax.bounds(self.inner["bounds"])
        except Unnameable:
            return  # It is sealed.
        if supertraits:
            yield self._function(f"x: impl {self.type}", f"impl {supertraits}", "x")
        generics, where = self.syntax.generics(self.generics)
        for chosen in (filter(is_required, members), members):
            body = " ".join(map(self._definition, chosen))
            block = f"impl{generics} {self.type} for Own{where} {{ {body} }}"
            yield f"const _: () = {{ struct Own; {block} }};"

    def _definition(self, member: Json) -> str:
        if constant := member["inner"].get("assoc_const"):
            return f"const {member['name']}: {self.syntax.type(constant['type'])} = panic!();"
        function = member["inner"]["function"]
        generics, where = self.syntax.generics(function["generics"])
        inputs, output = function["sig"]["inputs"], function["sig"]["output"]
        listed = commas(
            f"{'self' if n == 'self' else '_'}: {self.syntax.type(t)}" for n, t in inputs
        )
        result = f" -> {self.syntax.type(output)}" if output else ""
        return f"fn {member['name']}{generics}({listed}){result}{where} {{ loop {{}} }}"

    def _impls(self, ids: list[int | None]) -> Iterator[str]:
        traits: dict[tuple[str, str, str], set[str]] = defaultdict(set)
        for item in self._visible(ids):
            block = item["inner"]["impl"]
            if block["blanket_impl"] or block["is_negative"]:
                continue
            syntax = replace(self.syntax, elided="'e")
            if block["trait"] is None:
                yield from self._members(block, syntax.type(block["for"]))
            elif block["trait"]["path"].split("::")[-1] not in UNPROMISED_TRAITS:
                try:
                    subject = syntax.type(block["for"])
                    syntax = replace(syntax, self_type=subject)
                    bound = self._implemented(block, syntax)
                except Unnameable:
                    continue
                lifetimes = ["'e"] * ("'e" in subject + bound)
                generics, where = syntax.generics(block["generics"], lifetimes=lifetimes)
                traits[generics, subject, where].add(bound)
        for (generics, subject, where), bounds in sorted(traits.items()):
            listed = " + ".join(sorted(bounds))
            result = f"*const (impl {listed} + ?Sized)"
            yield f"fn #{generics}(x: *const {subject}) -> {result}{where} {{ x }}"

    def _implemented(self, block: Json, syntax: Syntax) -> str:
        types = [m for m in self._visible(block["items"]) if kind_of(m) == "assoc_type"]
        bindings = [f"{m['name']} = {syntax.type(m['inner']['assoc_type']['type'])}" for m in types]
        return syntax.path(block["trait"], bindings)

    def _members(self, block: Json, subject: str) -> Iterator[str]:
        syntax = replace(self.syntax, self_type=subject)
        for member in self._visible(block["items"]):
            path = f"{subject.replace('<', '::<', 1)}::{member['name']}"
            if constant := member["inner"].get("assoc_const"):
                yield f"const _: {syntax.type(constant['type'])} = {path};"
            else:
                yield call(syntax, path, member["inner"]["function"], block["generics"])


def is_required(member: Json) -> bool:
    """Whether a trait leaves this constant or method to those who implement it."""
    inner = member["inner"][kind_of(member)]
    return not (inner.get("has_body") or inner.get("value"))


def call(syntax: Syntax, path: str, function: Json, outer: Json) -> str:
    """A function with the released signature that passes its arguments on."""
    inputs, output = function["sig"]["inputs"], function["sig"]["output"]
    types = [syntax.type(type_) for _, type_ in inputs]
    lifetimes = ["'e"] * ("'e" in syntax.self_type)
    result = syntax.type(output) if output else ""
    if output and inputs and inputs[0][0] == "self" and "borrowed_ref" in inputs[0][1]:
        # Outside a method, a result no longer borrows from `self` unless that is written out.
        borrowing = replace(syntax, elided="'s")
        if borrowing.type(output) != result:
            types[0], result = borrowing.type(inputs[0][1]), borrowing.type(output)
            lifetimes.append("'s")
    generics, where = syntax.generics(outer, function["generics"], lifetimes=lifetimes)
    named = [
        each["name"] for each in parameters(function["generics"]) if "lifetime" not in each["kind"]
    ]
    names = [chr(ord("a") + index) for index in range(len(inputs))]
    header = function["header"]
    prefix = (
        "const " * header["is_const"]
        + "async " * header["is_async"]
        + "unsafe " * header["is_unsafe"]
    )
    body = (
        f"{path}{'::' * bool(named)}{angled(named)}({commas(names)}){'.await' * header['is_async']}"
    )
    listed = commas(f"{name}: {type_}" for name, type_ in zip(names, types))
    return f"{prefix}fn #{generics}({listed}){result and ' -> '}{result}{where} {{ {body} }}"
