"""The JSON file of a BIfTI phantom, version 1."""

import math
import re
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator

from pdgx.phantom.formats.expression import NUMBER
from pdgx.phantom.limits import MAX_CHANNELS, MAX_TISSUES

SCHEMA = "https://raw.githubusercontent.com/mrx-org/bifti-phantoms/refs/heads/main/bifti-phantom-v1.schema.json"
UNITS = {
    "gyro": "MHz/T",
    "B0": "T",
    "T1": "s",
    "T2": "s",
    "T2'": "s",
    "ADC": "10^-3 mm^2/s",
    "dB0": "Hz",
    "B1+": "rel",
    "B1-": "rel",
}
KEYS = {
    "pd": "density",
    "t1": "T1",
    "t2": "T2",
    "t2dash": "T2'",
    "diffusion": "ADC",
    "b0": "dB0",
    "b1": "B1+",
    "coils": "B1-",
}
"""The tissue's key for each field of a phantom."""
Position = Literal["FFS", "FFP", "FFDR", "FFDL", "HFS", "HFP", "HFDR", "HFDL"]


class Part(BaseModel):
    """Unknown keys are kept, so that the reader can name them."""

    model_config = ConfigDict(frozen=True, extra="allow", allow_inf_nan=False)


class Value(Part):
    """A number; or one volume of a NIfTI file, and perhaps an expression of it."""

    model_config = ConfigDict(allow_inf_nan=True)

    number: float = math.nan
    file: str = ""
    volume: int = 0
    func: str = "x"


def _value(given: Any) -> dict[str, Any]:
    if isinstance(given, int | float) and not isinstance(given, bool):
        return {"number": given}
    if isinstance(given, dict) and set(given) - {"func"} == {"file"} and isinstance(given["file"], str):
        return given | _value(given["file"])
    if isinstance(given, str) and (match := re.fullmatch(r"(.+\.nii(?:\.gz)?)\[([0-9]{1,9})\]", given.strip(), re.I)):
        return {"file": match[1], "volume": int(match[2])}
    raise ValueError('give a number, "name.nii.gz[index]" or {"file": "name.nii.gz[index]", "func": expression}')


Given = Annotated[Value, BeforeValidator(_value)]
Channels = Annotated[list[Given], Field(min_length=1, max_length=MAX_CHANNELS)]


class Tissue(Part):
    model_config = ConfigDict(alias_generator=KEYS.__getitem__)

    pd: Given
    t1: Given = Value(number=math.inf)
    t2: Given = Value(number=math.inf)
    t2dash: Given = Value(number=math.inf)
    diffusion: Given = Value(number=0)
    b0: Given = Value(number=0)
    b1: Channels = [Value(number=1)]
    coils: Channels = [Value(number=1)]

    @field_validator("pd")
    @classmethod
    def _is_map(cls, value: Value) -> Value:
        if not value.file:
            raise ValueError('give a map, as "name.nii.gz[index]"')
        return value

    @field_validator("t1", "t2", "t2dash")
    @classmethod
    def _is_time(cls, value: Value) -> Value:
        if not value.file and not value.number > 0:
            raise ValueError("give a positive time in s")
        return value

    @field_validator("diffusion")
    @classmethod
    def _is_diffusion(cls, value: Value) -> Value:
        if not value.file and not value.number >= 0:
            raise ValueError("give a value of at least 0")
        return value


class System(Part):
    gyro: float = 42.5764
    B0: float | None = Field(None, gt=0)


class Reslice(Part):
    affine: list[list[float]]
    resolution: list[Annotated[int, Field(ge=1)]] = Field(min_length=3, max_length=3)


class Patient(Part):
    position: Position = "FFS"


class Document(Part):
    schema_uri: str = Field("", alias="$schema")
    file_type: str = ""
    units: dict[str, str] = {}
    system: System = System(B0=None)
    patient: Patient = Patient()
    reslice_to: Reslice | None = None
    tissues: dict[str, Tissue] = Field(min_length=1, max_length=MAX_TISSUES)


def shift_expression(ppm: float, system: System) -> str:
    """A `func` that adds a chemical shift to dB0. Every reader gets Hz from it; ours also gets the ppm back."""
    return f"x + {ppm!r} * {system.gyro!r} * {system.B0!r}"


def shift_of(func: str, system: System) -> float | None:
    """The ppm that `shift_expression` was given, if it wrote `func`."""
    match = re.match(rf"x \+ (-?{NUMBER}) ", func[:60])
    return float(match[1]) if match and func == shift_expression(float(match[1]), system) else None
