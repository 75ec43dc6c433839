"""The settings of `read_sequence`."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from pdgx.errors import PdgxError


class ReadOptions(BaseModel):
    """The keywords of `read_sequence`, which describes them."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    soft_delays: dict[str, float] = {}
    rf_reference: Literal["centre", "start"] = "centre"
    adc_reference: Literal["centre", "start"] = "centre"
    fm_sign: Literal[1, -1] = 1

    @classmethod
    def parse(cls, **keywords: Any) -> "ReadOptions":
        """Validate the keywords."""
        try:
            return cls(**keywords)
        except ValidationError as error:
            problem = error.errors()[0]
            raise PdgxError(f"{'.'.join(map(str, problem['loc']))}={problem['input']!r}: {problem['msg']}.") from None

    def allow_only(self, names: tuple[str, ...], place: str, kind: str) -> None:
        """Refuse a setting that would have no effect on this kind of source."""
        for name, field in type(self).model_fields.items():
            if name not in names and getattr(self, name) != field.default:
                use = "Pulseq files and pypulseq sequences" if name == "soft_delays" else "gammaSTAR files"
                raise PdgxError(f"{place}: {name} has no effect on {kind}; it applies when reading {use}.")
