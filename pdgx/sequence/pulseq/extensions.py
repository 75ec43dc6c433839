"""The [EXTENSIONS] lists and the tables they point into."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pdgx.errors import PdgxError, warn
from pdgx.sequence.limits import MAX_CORNERS, MAX_EXTENSIONS, MAX_LABELS, check_limit
from pdgx.sequence.pulseq.header import Header
from pdgx.sequence.pulseq.sections import Section, Table, quote, read_table

_COLUMNS = {
    "TRIGGERS": "id type channel delay duration",
    "LABELSET": "id value label",
    "LABELINC": "id value label",
    "DELAYS": "id number offset factor hint",
    "ROTATIONS": "id w x y z",
    "RF_SHIMS": "id channels",
}


@dataclass(frozen=True)
class Uses:
    """The rows of one kind of extension, and which blocks use which, in block order."""

    section: Section
    rows: list[list[str]]
    """Row `i` here is row `i + 1` of the section, after its heading."""
    blocks: np.ndarray
    chosen: np.ndarray

    def numbers(self, first: int, stop: int) -> np.ndarray:
        """(rows, stop - first) some columns as numbers."""
        values = [
            [
                self.section.number(row + 1, word, f"column {first + offset + 1}")
                for offset, word in enumerate(words[first:stop])
            ]
            for row, words in enumerate(self.rows)
        ]
        return np.array(values).reshape(len(self.rows), stop - first)

    def per_block(self, count: int) -> np.ndarray:
        """(count,) the row that each block uses, or -1."""
        result = np.full(count, -1)
        result[self.blocks] = self.chosen
        return result


def _walk(blocks: Table, lists: Table) -> tuple[np.ndarray, np.ndarray]:
    """Every (block, row of [EXTENSIONS]) pair, in block order and then list order."""
    following = lists.resolve("next", lists["id"], "[EXTENSIONS]")
    entry = blocks.resolve("ext", lists["id"], "[EXTENSIONS]")
    # Pointer doubling finds each list's length, and any loop, before a block is touched.
    length, jump = np.append(np.ones(len(lists), np.int64), 0), np.append(following, -1)
    for _ in range(MAX_EXTENSIONS.bit_length()):
        length, jump = length + length[jump], jump[jump]
    if (length > MAX_EXTENSIONS).any():
        cause = f"this extension list loops, or is longer than the limit of {MAX_EXTENSIONS}"
        lists.section.refuse(int(np.argmax(length > MAX_EXTENSIONS)), cause)
    counts = length[entry]
    check_limit(counts.sum(), min(MAX_CORNERS, 100 * len(blocks) + 10**6), lists.section.file, "uses of extensions")
    entries = np.empty(counts.sum(), np.int64)
    slot, entry = (np.cumsum(counts) - counts)[entry >= 0], entry[entry >= 0]
    while len(entry):
        entries[slot] = entry
        entry = following[entry]
        slot, entry = slot[entry >= 0] + 1, entry[entry >= 0]
    return np.repeat(np.arange(len(blocks)), counts), entries


def read_extensions(blocks: Table, section: Section, tables: list[Section], header: Header) -> dict[str, Uses]:
    """The extensions that pdgx knows, by name. Others warn, or are refused if the file requires them."""
    required = header.definitions.get("RequiredExtensions", "").replace(",", " ").split()
    if unknown := [name for name in required if name not in _COLUMNS]:
        raise PdgxError(
            f"{section.file}: RequiredExtensions names {quote(unknown[0])}, which pdgx does not know; "
            f"write the sequence with only {', '.join(_COLUMNS)}."
        )
    if not tables and not blocks["ext"].any():
        return {}
    lists = read_table(section, "id type ref next")
    lists.require_unique_ids()
    owners, entries = _walk(blocks, lists)
    found: dict[str, Uses] = {}
    types: set[float] = set()
    ignored = []
    for table in tables:
        heading, *rows = table.rows()
        if len(heading) != 3:
            table.refuse(0, "the heading of an extension must read: extension NAME number")
        name, number = heading[1], table.number(0, heading[2], "the extension's number")
        if name in found or number in types:
            table.refuse(0, f"extension {quote(name)} repeats the name or number of an earlier one")
        types.add(number)
        if name not in _COLUMNS:
            ignored.append(table)
            continue
        width, positions = len(_COLUMNS[name].split()), dict[float, int]()
        for row, words in enumerate(rows):
            if len(words) < width or (len(words) > width and name not in ("RF_SHIMS", "DELAYS")):
                table.refuse(row + 1, f"this row of {name} has {len(words)} columns, not {width} ({_COLUMNS[name]})")
            if positions.setdefault(table.number(row + 1, words[0], "id"), row) != row:
                table.refuse(row + 1, f"ID {words[0]} is defined twice in {name}")
        own = lists["type"] == number
        lists.require(~own | (lists["ref"] != 0), "ref", f"an ID in {name}")
        references = Table(section, {"id": lists["id"], "ref": lists["ref"] * own})
        chosen = references.resolve("ref", np.array(list(positions)), f"extension {name}")[entries]
        found[name] = Uses(table, rows, owners[chosen >= 0], chosen[chosen >= 0])
    lists.require(np.isin(lists["type"], list(types)), "type", "the number of an extension table in the file")
    if ignored:
        names = ", ".join(quote(table.rows()[0][1]) for table in ignored[:10])
        warn(f"{ignored[0].place(0)}: ignoring the unknown extension {names}; whatever it does is not simulated.")
    return found


def label_values(extensions: Mapping[str, Uses], blocks: np.ndarray) -> dict[str, np.ndarray]:
    """Each label's value in the given blocks. Within a block every SET comes before every INC."""
    changes: dict[str, dict[str, tuple[np.ndarray, np.ndarray]]] = {}
    for kind in ("LABELSET", "LABELINC"):
        if uses := extensions.get(kind):
            values = uses.numbers(1, 2)[:, 0]
            if (wrong := (values != np.rint(values)) | (np.abs(values) > 2**32)).any():
                uses.section.refuse(int(np.argmax(wrong)) + 1, "a label's value must be a whole number of 32 bits")
            names, codes = np.unique(
                [words[2][:32].replace("NOSLC", "NOSCL") for words in uses.rows], return_inverse=True
            )
            check_limit(len(names), MAX_LABELS, uses.section.file, "different labels")
            codes = codes[uses.chosen]
            for code, name in enumerate(names.tolist()):
                if (own := codes == code).any():
                    changes.setdefault(name, {})[kind] = uses.blocks[own], values[uses.chosen[own]].astype(np.int64)
    labels, nothing = {}, (np.zeros(0, np.int64), np.zeros(0, np.int64))
    for name, change in changes.items():
        (set_at, set_to), (raised_at, raised_by) = change.get("LABELSET", nothing), change.get("LABELINC", nothing)
        total = np.concatenate([[0], np.cumsum(raised_by)])
        base = np.concatenate([[0], set_to - total[np.searchsorted(raised_at, set_at, "left")]])
        labels[name] = (
            base[np.searchsorted(set_at, blocks, "right")] + total[np.searchsorted(raised_at, blocks, "right")]
        )
    return labels


def rotation_matrices(uses: Uses) -> np.ndarray:
    """(rows, 3, 3) from the unit quaternions."""
    quaternions = uses.numbers(1, 5)
    norms = np.linalg.norm(quaternions, axis=1, keepdims=True)
    if (norms < 1e-6).any():
        uses.section.refuse(int(np.argmin(norms)) + 1, "a quaternion of zeros is no rotation")
    w, x, y, z = (quaternions / norms).T
    matrices = [
        [w * w + x * x - y * y - z * z, 2 * (x * y - w * z), 2 * (x * z + w * y)],
        [2 * (x * y + w * z), w * w - x * x + y * y - z * z, 2 * (y * z - w * x)],
        [2 * (x * z - w * y), 2 * (y * z + w * x), w * w - x * x - y * y + z * z],
    ]
    return np.round(np.moveaxis(np.array(matrices), 2, 0), 15)


def shim_weights(uses: Uses) -> list[np.ndarray]:
    """The complex channel weights of each row."""
    shims = []
    for row, words in enumerate(uses.rows, 1):
        channels, *values = (uses.section.number(row, word, "a shim value") for word in words[1:])
        if channels < 1 or len(values) != 2 * channels:
            uses.section.refuse(row, f"a shim of {channels:g} channels has {len(values)} numbers, not two for each")
        shims.append(np.array(values[::2]) * np.exp(1j * np.array(values[1::2])))
    return shims


def with_soft_delays(
    durations: np.ndarray, uses: Uses | None, values: Mapping[str, float], raster: float, file: str
) -> np.ndarray:
    """Block durations in ns after setting soft delays, given in s by name."""
    hints = [" ".join(words[4:]) for words in uses.rows] if uses else []
    for name, value in values.items():
        if name not in hints:
            known = (
                f"its soft delays are {', '.join(map(quote, sorted(set(hints))))}" if hints else "it has none to set"
            )
            raise PdgxError(f"{file}: there is no soft delay {name!r}; {known}.")
        if value > 100:
            warn(f"{file}: soft delay {name} is set to {value:g} s, which looks like ms or µs; give it in seconds.")
    if uses is None:
        return durations
    wanted = np.full(len(hints), np.nan)
    for row, (hint, (offset, factor)) in enumerate(zip(hints, uses.numbers(2, 4).tolist(), strict=True)):
        if abs(factor) < 1e-15:
            uses.section.refuse(row + 1, f"soft delay {quote(hint)} has a factor of 0")
        if hint in values:
            ticks = (values[hint] * 1e9 / factor + offset * 1e3) / raster
            if not -0.5 < ticks < 1e15:
                bound = f"{'at least' if factor > 0 else 'at most'} {-offset * 1e-6 * factor + 0.0:g} s"
                cause = f"{hint} = {values[hint]:g} s would make a block last {ticks * raster / 1e9:g} s"
                uses.section.refuse(row + 1, cause, f"choose {bound}" if ticks < 0 else "give it in seconds")
            wanted[row] = math.floor(ticks + 0.5) * raster
    changed = ~np.isnan(wanted[uses.chosen])
    durations = durations.copy()
    durations[uses.blocks[changed]] = wanted[uses.chosen[changed]]
    return durations
