"""One entry point for every kind of sequence."""

import os
from collections.abc import Mapping
from typing import Any

from pdgx.sequence.model import Sequence
from pdgx.sequence.pulseq.objects import is_pypulseq, pulseq_text
from pdgx.sequence.pulseq.read import parse_pulseq
from pdgx.text import decode, read_bytes


def read_sequence(source: Any, *, soft_delays: Mapping[str, float] | None = None) -> Sequence:
    """Read a Pulseq file or a pypulseq sequence; a `Sequence` is returned as it is."""
    if isinstance(source, Sequence):
        return source
    if is_pypulseq(source):
        return parse_pulseq(pulseq_text(source), "pypulseq sequence", None, soft_delays or {})
    file = os.fsdecode(source)
    data = read_bytes(file)
    return parse_pulseq(decode(data, file), file, data, soft_delays or {})
