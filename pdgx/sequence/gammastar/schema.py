"""The fields of a raw block."""

from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from pdgx.sequence.limits import MAX_DURATION, MAX_READOUT_SAMPLES

GAMMA = 42.575575e6
"""In Hz/T. gammaSTAR's own value, which turns its fields back into the frequencies it planned."""


def from_lua(value: Any) -> Any:
    """A Lua array, which JSON holds as an object with the keys "1", "2", ..., as a list; null as an empty one."""
    if isinstance(value, dict):
        try:
            return [value[str(index)] for index in range(1, len(value) + 1)]
        except KeyError as error:
            raise ValueError(f"entry {error.args[0]} of {len(value)} is missing") from None
    return [] if value is None else value


Number = Annotated[float, Field(strict=True, ge=-1e9, le=1e9)]
Time = Annotated[float, Field(strict=True, ge=0, le=MAX_DURATION * 1e6)]
Numbers = Annotated[list[Number], BeforeValidator(from_lua)]
Times = Annotated[list[Time], BeforeValidator(from_lua)]


class _Record(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _null_is_missing(cls, data: Any) -> Any:
        return {key: value for key, value in data.items() if value is not None} if isinstance(data, dict) else data


class Channel(_Record):
    """One transmit channel of a pulse."""

    am: Numbers
    """Signed amplitude in µT."""
    fm: Numbers = []
    """Instantaneous frequency in Hz."""


class AdcHeader(_Record):
    """The description of a readout. Counters (`idx_...`) and flags (`ACQ_...`) are its extra fields."""

    model_config = ConfigDict(extra="allow")

    number_of_samples: int = Field(ge=0, le=MAX_READOUT_SAMPLES)
    sample_time_us: Annotated[Number, Field(ge=1e-4)]
    center_sample: Number | None = None
    read_dir: Numbers = []
    phase_dir: Numbers = []
    slice_dir: Numbers = []
    position: Numbers = []
    flex_encoding_encodingLimits_kspace_encoding_step_1: Numbers = []
    flex_encoding_encodingLimits_kspace_encoding_step_2: Numbers = []


class Block(_Record):
    """Gradients on the physical axes, and at most one pulse and one readout. Times count from `tstart`."""

    tstart: Time
    duration: Time = 0
    gradx_tstart: Time = 0
    gradx_t: Times = []
    gradx_v: Numbers = []
    grady_tstart: Time = 0
    grady_t: Times = []
    grady_v: Numbers = []
    gradz_tstart: Time = 0
    gradz_t: Times = []
    gradz_v: Numbers = []
    rf_id: Number | None = None
    rf_tstart: Time | None = None
    rf_dur: Time | None = None
    rf_t: Times = []
    rf_v: Annotated[list[Channel], BeforeValidator(from_lua)] = []
    rf_phs: Number = 0
    rf_frq: Number = 0
    rf_asym: Annotated[Number, Field(ge=0, le=1)] = 0.5
    rf_type: str = "Undefined"
    has_adc: bool | None = None
    adc_tstart: Time | None = None
    adc_phs: Number = 0
    adc_frq: Number = 0
    adc_header: AdcHeader | None = None

    @model_validator(mode="before")
    @classmethod
    def _drop_absent_events(cls, data: Any) -> Any:
        if isinstance(data, dict):
            if data.get("has_adc") is False or data.get("adc_header") in ({}, []):
                data = {key: value for key, value in data.items() if not key.startswith("adc_")}
            if data.get("rf_id") == 0:
                data = {key: value for key, value in data.items() if not key.startswith("rf_")}
        return data

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for axis in "xyz":
            times, values = getattr(self, f"grad{axis}_t"), getattr(self, f"grad{axis}_v")
            if len(times) != len(values):
                raise ValueError(f"grad{axis}_t has {len(times)} times for the {len(values)} values of grad{axis}_v")
            if times != sorted(times):
                raise ValueError(f"grad{axis}_t runs backwards")
        if self.rf_id or self.rf_v:
            self._check_pulse()
        if (self.has_adc or self.adc_header) and (self.adc_header is None or self.adc_tstart is None):
            raise ValueError("a readout needs adc_header and adc_tstart")
        return self

    def _check_pulse(self) -> None:
        if not self.rf_v or not self.rf_v[0].am or self.rf_tstart is None or (self.rf_dur or 0) < 1e-3:
            raise ValueError("a pulse needs samples in rf_v, an rf_tstart, and an rf_dur of more than 0 µs")
        count = len(self.rf_v[0].am)
        for channel in self.rf_v:
            if len(channel.am) != count or len(channel.fm) not in (0, count) or len(self.rf_t) not in (0, count):
                raise ValueError(f"am, fm and rf_t must all have {count} samples, or fm and rf_t none")
        if self.rf_t and (self.rf_t != sorted(set(self.rf_t)) or self.rf_t[-1] > (self.rf_dur or 0)):
            raise ValueError("rf_t must increase and stay within rf_dur")
