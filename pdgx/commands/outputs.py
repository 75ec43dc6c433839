"""Checking output files before the work, and writing them after it."""

import argparse
import json
import os
from pathlib import Path

from pdgx.commands.messages import printable
from pdgx.errors import PdgxError
from pdgx.output.formats import WRITERS, check_target
from pdgx.output.result import Result
from pdgx.text import read_json


def add_output_flags(parser: argparse.ArgumentParser, default: str) -> None:
    """Add `-o` and `-q`."""
    text = f"a file to write, by its suffix: {', '.join(WRITERS)}; may be repeated (default: {default})"
    parser.add_argument("-o", "--output", action="append", default=[], metavar="OUT", help=text)
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")


def _is_part_of(target: Path, source: Path) -> bool:
    """Whether an existing file is `source`, or a map that a JSON `source` names in its folder."""
    if target.samefile(source):
        return True
    if source.suffix.lower() != ".json" or not target.resolve().is_relative_to(source.resolve().parent):
        return False
    try:
        text = json.dumps(read_json(source))
    except PdgxError:
        return False
    return any(before + json.dumps(target.name)[1:-1] in text for before in '"/\\')


def check_outputs(targets: list[str], inputs: list[str]) -> None:
    """Refuse unknown suffixes, places that cannot be written, and the command's own input files."""
    for target in targets:
        check_target(target)
        for source in inputs:
            paths = [Path(os.path.expanduser(each)) for each in (target, source)]
            if all(os.path.isfile(path) for path in paths) and _is_part_of(*paths):
                raise PdgxError(f"{target}: this would overwrite the input {source}; choose another name.")


def write_outputs(result: Result, targets: list[str], quiet: bool) -> None:
    """Write every file that can be written, and only then raise for those that cannot."""
    failures: dict[str, list[str]] = {}
    written = []
    for target in dict.fromkeys(targets):
        try:
            result.save(target)
            written.append(target)
        except PdgxError as error:
            failures.setdefault(str(error), []).append(target)
        except MemoryError:
            failures.setdefault("out of memory; save as .npz.", []).append(target)
    if not quiet:
        for target in written:
            print(printable(f"wrote {os.path.abspath(os.path.expanduser(target))}"))
    if failures:
        raise PdgxError(" ".join(f"{', '.join(lost)} not written: {cause}" for cause, lost in failures.items()))
