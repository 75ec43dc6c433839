"""Finding the blocks in gammaSTAR's three containers, and recognising its other files."""

from typing import Any

from pydantic import ValidationError

from pdgx.errors import PdgxError, warn
from pdgx.sequence.gammastar.schema import Block, from_lua
from pdgx.sequence.limits import MAX_BLOCKS, check_limit
from pdgx.text import parse_json_values

_EXPORT = "export it as Pulseq, or save the raw list (raw_reps) that gammaSTAR sends to a scanner or simulator"


def _is_list(value: Any) -> bool:
    return isinstance(value, list) or (isinstance(value, dict) and "1" in value)


def _refusal(document: dict[str, Any], file: str) -> PdgxError:
    graph = document["sequence"] if isinstance(document.get("sequence"), dict) else document
    if "sequence_elements" in graph or "parameters" in graph:
        return PdgxError(
            f"{file}: this is a gammaSTAR graph export, which holds Lua scripts and no waveforms; "
            f"open it in gammaSTAR and {_EXPORT}."
        )
    if "blueprints" in document or "definitions" in document:
        return PdgxError(
            f"{file}: this is a gammaSTAR blueprint, which holds building rules and no waveforms; "
            f"open a sequence that uses it in gammaSTAR and {_EXPORT}."
        )
    return PdgxError(f"{file}: this JSON has no gammaSTAR blocks (a list, or raw_reps); check that it is a sequence.")


def _unwrap(values: list[Any], file: str) -> tuple[Any, dict[str, Any]]:
    document = values[0]
    if len(values) > 1 or (isinstance(document, dict) and "tstart" in document):
        return values, {}
    if _is_list(document):
        first = document[0] if isinstance(document, list) and document else None
        if isinstance(first, dict) and "definitions" in first:
            raise _refusal(first, file)
        return document, {}
    if isinstance(document.get("sequenceData"), dict):
        document = document["sequenceData"]
    for key in ("raw_reps", "sequence"):
        if _is_list(document.get(key)):
            return document[key], document
    raise _refusal(document, file)


def _warn_of_nulls(listing: list[dict[str, Any]], blocks: list[Block], file: str) -> None:
    """Null is right for an absent event. In one that is played, it is how JSON writers spell NaN."""
    for number, (fields, block) in enumerate(zip(listing, blocks, strict=True), 1):
        keys = [f"grad{axis}_tstart" for axis in "xyz" if getattr(block, f"grad{axis}_v")]
        keys += ["rf_phs", "rf_frq", "rf_asym"] * bool(block.rf_v) + ["adc_phs", "adc_frq"] * bool(block.adc_header)
        for key in keys:
            if fields.get(key, 0) is None:
                warn(f"{file}, block {number}: {key} is null, so {getattr(block, key):g} is used; give it a number.")
                return


def read_blocks(text: str, file: str) -> tuple[list[Block], dict[str, Any]]:
    """The blocks in file order, and the `sequenceData` object around them if there is one."""
    listing, document = _unwrap(parse_json_values(text, file), file)
    try:
        listing = from_lua(listing)
    except ValueError as error:
        raise PdgxError(f"{file}: in the list of blocks, {error}; export the raw list again.") from None
    if not listing:
        raise PdgxError(f"{file}: there are no blocks; export the raw list again.")
    check_limit(len(listing), MAX_BLOCKS, file, "blocks")
    blocks = []
    for number, fields in enumerate(listing, 1):
        try:
            blocks.append(Block.model_validate(fields))
        except ValidationError as error:
            problem = error.errors()[0]
            field = ".".join(str(part + 1 if isinstance(part, int) else part) for part in problem["loc"])
            found = "" if isinstance(problem["input"], dict | list) else f" is {problem['input']!r:.40}"
            place = f"{file}, block {number}" + (f", {field}{found}" if field else "")
            cause = problem["msg"].removeprefix("Value error, ")
            cause = "a JSON object belongs here" if problem["type"] == "model_type" else cause[0].lower() + cause[1:]
            raise PdgxError(f"{place}: {cause}; correct it, or export the raw list again.") from None
    _warn_of_nulls(listing, blocks, file)
    return blocks, document
