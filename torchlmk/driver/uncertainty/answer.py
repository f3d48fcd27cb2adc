"""From the end of a run of `solve` to its error bars. All the work is done here, when they are asked for."""

from functools import partial

import torch

from torchlmk.derivatives.adjoint import Traits
from torchlmk.derivatives.equation import Equation
from torchlmk.derivatives.stack import Source, Stack
from torchlmk.driver.system import System
from torchlmk.driver.uncertainty.posterior import posterior
from torchlmk.driver.uncertainty.spread import Uncertainty
from torchlmk.driver.unknowns import Unknowns
from torchlmk.optim.base import KaczmarzOptimizer
from torchlmk.optim.forms.autocast import outside_autocast
from torchlmk.optim.forms.reader import Reader
from torchlmk.optim.levels import with_loss
from torchlmk.rules.summary import Aim, Summary
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.ranks import Ranks


def uncertainty_of(
    system: System,
    unknowns: Unknowns,
    optimizer: KaczmarzOptimizer,
    ranks: Ranks,
    summary: Summary | None,
    refusal: str | None,
) -> Uncertainty:
    """`summary` is None if there was no finish, and `refusal` is the message of a run that was cut short."""
    if refusal is not None:
        raise ValueError(f"Error bars belong to the end of a run, and this one was cut short: {refusal}")
    options, count, reader = optimizer.options, len(system.models), Reader(ranks)
    space, has_finish = ParameterSpace(optimizer.param_groups), summary is not None
    with outside_autocast(space.device) as as_called, torch.enable_grad():

        def read(index: int) -> Equation:
            closure = as_called(partial(system.residual, index, unknowns.argument))
            equation = reader.read(closure, space.parameters, count, 1.0, index)[0]
            return with_loss(equation, options, index, options["robust"])

        traits = {index: Traits(route) for index, route in optimizer.routes.items()}
        source = Source(read, count, space, traits, options["route"])
        if summary is None:
            plain = Stack(source, [1.0] * count)
            summary = Summary.first(options, space, plain.entries, plain.norms)
            plain.close()
        space = summary.space(space)
        found = posterior(Stack(source, summary.scales), space, summary, has_finish)
    return Uncertainty(found, space, unknowns, 1.0 if summary.aim is Aim.GIVEN else summary.scales[0] ** 2)
