"""The keyword arguments that `calibrate`, `estimate` and `Estimator` share."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypedDict, TypeVar, cast

from numpy.typing import ArrayLike

from mompnet_cli.common.keys import with_arguments
from mompnet_cli.localization.positions import Prior
from mompnet_cli.recovery.settings import Recovery

Function = TypeVar("Function", bound=Callable[..., Any])


class Options(TypedDict, total=False):
    """
    user: (n,) Each observation's MS, as a number or text. Default: one user.
    noise_variance: That of one complex value, for all observations or (n,). Default: estimated.
    frequencies_hz: (subcarrier,) Absolute, or offsets from the carrier. Default: 1.44 MHz apart.
    carrier_hz: The carrier frequency. Default: the middle of the frequencies, or 28e9.
    axes: The names of the array's axes. Default: "observation", "bs", "ms", "subcarrier".
    spacing: Between the antennas of the BS and of an MS, in wavelengths. Default: (0.5, 0.5).
    conjugate: The data is conjugated, or holds Q before I. Default: False.
    fft_order: Subcarriers run from the carrier up, and then from the lowest. Default: False.
    pilots: The subcarriers to keep, as a slice such as "0::2". Default: all.
    bs_antenna_positions: (bs, 3) In wavelengths, x broadside and z up. Default: a ULA along y.
    ms_antenna_positions: (ms, 3) The same at an MS.
    bs_slants_deg: (bs,) Each port's polarization slant, of which there may be two. Default: one.
    ms_slants_deg: (ms,) The same at an MS.
    bs_pattern: The pattern of a BS antenna, "iso" or "tr38901". Default: "iso".
    combiners: (BS antennas, BS beams) The beams W, if observations are Wᴴ H F. Default: none.
    precoders: (MS antennas, MS beams) The analog beams F. Default: none.
    rf_chains: How many consecutive BS beams are received at once. Default: what the noise shows.
    hardware: The hardware model, "paper" or "full". Default: "paper".
    estimator: "paper", "offgrid" or a `Recovery`. Default: that of `hardware`.
    bs_position: (3,) In metres. Default: the scene's, or the origin.
    bs_yaw_deg: The BS faces x, turned counterclockwise by this angle. Default: 0.
    bs_downtilt_deg: It is then tilted down by this. Default: 0.
    prior: The users' height and sector, as a `Prior`. Default: 1.5 m, give or take 0.3 m.
    scene: The map to locate users on: a name, a Mitsuba XML file, or "" for none. Default: none.
    synchronized: False if each observation has an unknown timing offset. Default: True.
    burst: (n,) A number or text, equal for observations that share that offset. Default: none do.
    recording: (n,) A number or text that changes where the radio restarted. Default: it never did.
    """

    user: ArrayLike | None
    noise_variance: ArrayLike | None
    frequencies_hz: ArrayLike | None
    carrier_hz: float | None
    axes: Sequence[str] | None
    spacing: tuple[float, float] | None
    conjugate: bool | None
    fft_order: bool | None
    pilots: str | slice | None
    bs_antenna_positions: ArrayLike | None
    ms_antenna_positions: ArrayLike | None
    bs_slants_deg: ArrayLike | None
    ms_slants_deg: ArrayLike | None
    bs_pattern: str | None
    combiners: ArrayLike | None
    precoders: ArrayLike | None
    rf_chains: int | None
    hardware: str | None
    estimator: str | Recovery | None
    bs_position: ArrayLike | None
    bs_yaw_deg: float | None
    bs_downtilt_deg: float | None
    prior: Prior | None
    scene: str | Path | None
    synchronized: bool | None
    burst: ArrayLike | None
    recording: ArrayLike | None


def takes_options(function: Function) -> Function:
    """Spell out `**options` in the signature and the docstring, for `help` and the manual."""
    signature = inspect.signature(function)
    named = [
        # The annotation stays as it is written. Resolved, `ArrayLike` alone fills five lines.
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=hint.__forward_arg__
        )
        for name, hint in Options.__annotations__.items()
    ]
    own = list(signature.parameters.values())[:-1]
    function.__signature__ = signature.replace(parameters=[*own, *named])  # type: ignore[attr-defined]
    lines = inspect.cleandoc(Options.__doc__ or "").splitlines()
    function.__doc__ = with_arguments(function.__doc__, lines)
    return function


def stated(options: Options) -> Options:
    """The options that are not None."""
    for name in options.keys() - Options.__annotations__:
        close = difflib.get_close_matches(name, Options.__annotations__, 1)
        raise TypeError(f"There is no argument {name}." + (f" Is it {close[0]}?" if close else ""))
    return cast(Options, {name: value for name, value in options.items() if value is not None})
