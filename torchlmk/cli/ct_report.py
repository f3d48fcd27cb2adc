"""What `torchlmk ct` says and saves about one slice."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from torchlmk.cli.output import warn

if TYPE_CHECKING:
    from torchlmk.problems.ct import Reconstruction

#: Above this multiple of the noise, the model does not explain the scan, however coarse its pixels.
_DOUBTFUL_MISFIT = 3.0


def entries_of(result: Reconstruction) -> dict[str, Any]:
    entries = {
        key: getattr(result, key) for key in ("attenuation", "hardening", "noise_std", "misfit", "binning", "air")
    }
    entries |= {"axis": result.geometry.axis, "pixel": result.geometry.pixel, "status": result.status.value}
    return entries | ({} if result.segmentation is None else {"segmentation": result.segmentation})


def report(name: str, result: Reconstruction, ending: str = "") -> None:
    line = f"{result.status.value} in {result.seconds:.0f} s, axis {result.geometry.axis:.2f}"
    line += f", noise {result.noise_std:.2g}, misfit {result.misfit:.2f}" + ", round" * result.is_disc
    line += f", air {result.air:.2g}" * (abs(result.air) > result.noise_std)
    line += f", binned by {result.binning} (see --bin)" * (result.binning > 1)
    print(f"{name}: {line}{ending}", flush=True)
    is_poor = result.misfit > _DOUBTFUL_MISFIT or (result.status.value == "stalled" and result.binning == 1)
    if result.is_late:
        state = "was explained at all" if is_poor else "had settled"
        warn(f"the time ran out before {name} {state}; raise --max-seconds")
    elif is_poor:
        warn(f"the image does not explain {name}; check the geometry and the prior, and mark faulty readings as NaN")
