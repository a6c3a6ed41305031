"""The command that reads a file's data: how its filter starts, and what it goes on to do."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from jaxpea.data.observation import Estimation, FilterStart
from jaxpea.dynare import estimation_options as listed
from jaxpea.dynare.formulas import or_nan
from jaxpea.dynare.matlab.values import Unknown
from jaxpea.dynare.parsing import command_of
from jaxpea.dynare.script import Script
from jaxpea.dynare.source import Span
from jaxpea.errors import InputError, unknown

_STARTS: dict[float, FilterStart] = {1: "stationary", 2: "wide", 3: "diffuse", 4: "steady"}
_DEFAULT_DRAWS = 20_000


class Command(NamedTuple):
    """As in Dynare, an option that the command leaves out keeps its value in `options_`."""

    script: Script
    kind: str
    span: Span
    options: dict[str, Span]

    @classmethod
    def of(cls, script: Script) -> "Command | None":
        """The one at which the script has stopped, if that reads data."""
        if script.stopped_at is None or script.command not in listed.OBSERVING:
            return None
        kind, span, _ = script.file.script[script.stopped_at]
        kept = {} if kind == "method_of_moments" else script.kept_options
        return cls(script, kind, span, kept | command_of(span)[0])

    @property
    def place(self) -> str:
        return f"{self.span.place().file}:{self.span.place().line}"

    def number(self, name: str, default: float) -> float:
        """An option that stands alone is 1."""
        workspace = self.script.workspace
        if (given := self.options.get(name.lower())) is not None:
            text = given.text.strip().lower()
            if text in ("", "true", "false"):
                return float(text != "false")
            if (value := or_nan(workspace.read_text(given))) != value:
                raise given.error(f"`{name}` must be a number, not '{text[:40]}'.")
            return value
        if (kept := workspace.field("options_", name)) is None:
            return default
        if (value := or_nan(workspace.entries(kept, 1, f"options_.{name}")[0])) != value:
            cause = kept.reason if isinstance(kept, Unknown) else "it is not a number."
            raise InputError(f"{self.place}: `options_.{name}` cannot be followed: {cause}")
        return value

    def text(self, name: str) -> str:
        if name in self.options:
            return self.options[name].text.strip().strip("'\"")
        if isinstance(kept := self.script.workspace.field("options_", name), Unknown):
            raise InputError(f"{self.place}: `options_.{name}` cannot be followed: {kept.reason}")
        return kept if isinstance(kept, str) else ""

    def start(self) -> FilterStart:
        """Also raises for whatever asks for a likelihood that jaxpea does not have."""
        if refusal := self._refusal(listed.OTHER_LIKELIHOODS) or self._unknown():
            raise InputError(refusal)
        for (struct, field), advice in listed.SET_IN_MATLAB.items():
            if self.script.workspace.field(struct, field) is not None:
                raise self._error(f"{struct}.{field}", f"MATLAB cannot set this here. {advice}")
        if "dsge_prior_weight" in {*self.script.estimated, *self.script.file.declared.kinds}:
            raise self._error("dsge_prior_weight", listed.OTHER_LIKELIHOODS["dsge_var"])
        if self.number("nonlinear_filter_initialization", 1) not in (1, 2):
            cause = "only 1 and 2 are supported. For a unit root, use `diffuse_filter`."
            raise self._error("nonlinear_filter_initialization", cause)
        if (start := _STARTS.get(self.number("lik_init", 1))) is None:
            cause = "only 1, 2, 3 and 4 are supported. For a unit root, use `diffuse_filter`."
            raise self._error("lik_init", cause)
        is_diffuse = self.number("diffuse_filter", 0) or self.number("kalman_algo", 0) > 2
        if start == "wide" and is_diffuse:
            raise self._error("lik_init", "2 contradicts the diffuse filter. Remove one of them.")
        if start == "wide" and self.number("Harvey_scale_factor", 10) != 10:
            raise self._error("Harvey_scale_factor", "only 10 is supported. Use `diffuse_filter`.")
        return "diffuse" if is_diffuse else start

    def estimation(self) -> Estimation | None:
        if self.kind != "estimation":
            return None
        path, found = self.script.file.path, Estimation(self.place)
        fault = self._refusal(listed.OTHER_PRIORS)
        if (own := path.with_name(f"{path.stem}_prior_restrictions.m")).is_file():
            fault = f"{own.name}: {listed.OTHER_PRIORS['endogenous_prior']}"
        # `mode_compute` may also name a function.
        is_named = re.match(r"[A-Za-z]", self.text("mode_compute"))
        try:
            if not 0 <= (tail := self.number("prior_trunc", 0)) < 0.5:
                raise self._error("prior_trunc", "it must be a probability below 0.5.")
            mode_file = self.text("mode_file").replace("\\", "/")
            return found._replace(
                samples=bool(
                    self.number("mh_replic", _DEFAULT_DRAWS) or self.number("load_mh_file", 0)
                ),
                searches=bool(is_named or self.number("mode_compute", 4)),
                mode_file=mode_file and str(Path(path.parent, mode_file)),
                prior_tail=tail,
                fault=fault,
            )
        except InputError as error:
            return found._replace(fault=str(error))

    def _refusal(self, causes: Mapping[str, str]) -> str:
        """Of the first of these options or blocks that is in force."""
        for name, cause in causes.items():
            if name in self.script.skipped or self.number(name, 0):
                return str(self._error(name, cause))
        return ""

    def _unknown(self) -> str:
        own = command_of(self.span)[0] if self.kind != "method_of_moments" else {}
        for name in (name for name in own if not listed.is_known(name)):
            known = [*listed.FOLLOWED, *listed.WITHOUT_BEARING]
            hint = unknown("option", name, sorted(known)).partition(" Choose from")[0]
            return f"{self.place}: {hint} It may change the likelihood, so mend it or remove it."
        return ""

    def _error(self, name: str, cause: str) -> InputError:
        return InputError(f"{self.place}: `{name}`: {cause}")
