"""What an optimizer remembers, and how that is read, stored and restored."""

import copy
from typing import Any, ClassVar, NamedTuple, get_type_hints

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchlmk import private
from torchlmk.derivatives.adjoint import Traits
from torchlmk.objective.regularizer import Regularizer
from torchlmk.objective.summary import Summary
from torchlmk.optim import checkpoint
from torchlmk.optim.auto.engine import Engine
from torchlmk.optim.forms.reader import Reader
from torchlmk.optim.history import History
from torchlmk.optim.levels import FoundLevels
from torchlmk.optim.options import GROUP_OPTIONS, check_group_keys
from torchlmk.optim.order import equation_at
from torchlmk.rules.status import Status
from torchlmk.rules.stopping import Progress, Verdict
from torchlmk.space.groups import blocks_of, check_feasible
from torchlmk.space.parameters import ParameterSpace
from torchlmk.space.ranks import join_ranks


class Run(NamedTuple):
    """All that a step changes besides the parameters, history and traits. It is replaced whole, never edited."""

    memory: dict[str, Any]
    verdict: Verdict = Verdict()
    progress: Progress = Progress()
    layout: tuple[int, ...] = ()  # the positions of the parameters that the stored vectors cover
    centre: Tensor | None = None  # x0, the centre of the regularizer
    summary: Summary | None = None  # of the full-batch answer, while the parameters hold it
    engine: Engine | None = None
    found_levels: FoundLevels = FoundLevels()

    def afresh(self) -> "Run":
        """Without what has been learned about the steps."""
        return Run({}, layout=self.layout, centre=self.centre, found_levels=self.found_levels)


class Working(NamedTuple):
    """What a run has learned and could learn again. It is stored as it is, and is no part of the format."""

    progress: Progress
    engine: Engine | None
    findings: FoundLevels
    traits: dict[int, Traits]


class StatefulOptimizer(torch.optim.Optimizer):
    """The state of a run. It belongs to all parameters jointly, so it is kept beside torch's per-parameter `state`."""

    method: ClassVar[str]

    def __init__(self, params: ParamsT, defaults: dict[str, Any], options: dict[str, Any], process_group: Any) -> None:
        self._options = options
        self._run = Run({})
        self._history = History(options["num_equations"])
        self._traits: dict[int, Traits] = {}
        self._space: ParameterSpace | None = None
        self._regularizer = Regularizer()
        super().__init__(params, defaults)
        parameters = [parameter for group in self.param_groups for parameter in group["params"]]
        if not parameters:
            raise ValueError("params holds no tensor. Pass the unknown as [x], or model.parameters().")
        self._ranks = join_ranks(process_group, parameters[0].device)
        self._reader = Reader(self._ranks)

    @property
    def index(self) -> int:
        """The equation that the next step visits."""
        options = self._options
        return equation_at(len(self._history), options["num_equations"], options["order"], options["seed"])

    @property
    def cycle(self) -> int:
        """The number of whole cycles done."""
        return len(self._history) // self._options["num_equations"]

    @property
    def status(self) -> Status:
        """How the run stands. It is decided at the end of a cycle, and is `RUNNING` again once a step moves."""
        return self._run.verdict.status

    @property
    def converged(self) -> bool:
        """Whether `status` is `CONVERGED`."""
        return self.status is Status.CONVERGED

    @property
    def message(self) -> str:
        """The reason for `status`, with the remedy if the run has stalled."""
        return self._run.verdict.message

    @property
    def history(self) -> History:
        """A record of every step."""
        return self._history

    @property
    def x(self) -> Any:
        """A copy of the unknown: the parameter if there is one, a dict if `solve` has named them, else one vector."""
        if all("unknown" in group for group in self.param_groups):
            return {group["unknown"]: group["params"][0].detach().clone() for group in self.param_groups}
        parameters = [parameter.detach() for group in self.param_groups for parameter in group["params"]]
        return parameters[0].clone() if len(parameters) == 1 else torch.cat([p.reshape(-1) for p in parameters])

    @property
    def options(self) -> dict[str, Any]:
        """A copy of the options that all groups share, as checked, or as a checkpoint has set them."""
        return copy.deepcopy(self._options)

    @property
    def routes(self) -> dict[int, str]:
        """The route to A v, for each equation that has needed one."""
        return {index: traits.route for index, traits in sorted(self._traits.items()) if traits.route}

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters, with their own `lr`, `bounds`, `metric` and `prior`."""
        check_group_keys(param_group, {*self._options, "alpha", "q", "cg_steps", "cg_tol"})
        super().add_param_group(param_group)
        try:
            if any(map(private.is_shard, self.param_groups[-1]["params"])):
                raise ValueError(
                    "The parameters are sharded, as by FSDP, but a step needs all of them on each rank. Keep the model "
                    "whole, and share the data among the ranks."
                )
            for block in blocks_of(self.param_groups[-1]):
                check_feasible(block)
                if block.level_set is not None:
                    block.level_set.adopt()
        except BaseException:
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        """The whole state, also in the middle of a cycle. It loads with `torch.load(weights_only=True)`."""
        with private.hooks_taken(self, "state_dict_post") as hooks:
            state = checkpoint.storable(super().state_dict())
        run = self._run
        lasting = {name: getattr(run, name) for name in ("memory", "layout", "centre", "summary")}
        own = {
            "options": self._options,
            "run": {"status": self.status.value, "message": self.message} | lasting,
            "history": self._history._to_tensor(),
        }
        working = Working(run.progress, run.engine, run.found_levels, self._traits)
        state = checkpoint.assembled(state, self._identity() | own, working)
        for hook in hooks:
            state = hook(self, state) or state
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from `state_dict`, with its options. One that does not fit is refused, and changes nothing."""
        with (
            private.hooks_taken(self, "load_state_dict_pre") as earlier,
            private.hooks_taken(self, "load_state_dict_post") as later,
        ):
            for hook in earlier:
                state_dict = hook(self, state_dict := dict(state_dict)) or state_dict
            try:
                self._load(checkpoint.opened(state_dict))
            except (KeyError, TypeError, AttributeError) as error:
                raise ValueError(f"The checkpoint is damaged ({error!r}). Use another copy of it.") from error
        for hook in later:
            hook(self)

    def _load(self, stored: dict[str, Any]) -> None:
        checkpoint.check_fit(stored, self._identity())
        groups = checkpoint.with_own_callables(stored["param_groups"], self.param_groups)
        device = self.param_groups[0]["params"][0].device
        lasting = checkpoint.on_device(stored["run"], device)
        working = self._working(stored["working"] or {}, lasting, device)
        verdict, layout = Verdict(Status(lasting["status"]), lasting["message"]), tuple(lasting["layout"])
        # Unlike working state, the record of an answer outlasts the addition of fields.
        summary = lasting["summary"] and checkpoint.storable(Summary._field_defaults) | lasting["summary"]
        centre, summary = lasting["centre"], checkpoint.working(Summary, summary, device, self._regularizer)
        run = Run(
            lasting["memory"], verdict, working.progress, layout, centre, summary, working.engine, working.findings
        )
        history = History._from_tensor(self._options["num_equations"], stored["history"], stored["format_version"])
        # An earlier format lacks some options, and those stay as they are.
        options = {key: stored["options"].get(key, value) for key, value in self._options.items()}
        options["finish"] &= options["tau"] is None
        code = [(group["metric"], group["prior"]) for group in self.param_groups]
        super().load_state_dict({"state": stored["state"], "param_groups": groups})
        for group, (metric, prior) in zip(self.param_groups, code, strict=True):
            group["prior"] = prior
            if callable(metric):
                group["metric"] = metric
        self._options, self._run, self._history, self._traits = options, run, history, working.traits
        self._reader.terms.release()
        self._reader = Reader(self._ranks)

    def _working(self, stored: dict[str, Any], lasting: dict[str, Any], device: torch.device) -> Working:
        """Each part that another release has written with other fields starts afresh."""
        kinds = get_type_hints(Working).items()
        progress, engine, findings, traits = (
            checkpoint.working(kind, stored.get(name), device, self._regularizer) for name, kind in kinds
        )
        if engine is None and stored.get("engine") and Status(lasting["status"]) is Status.RUNNING:
            # The parameters may hold a trial point, at which the model has yet to be evaluated.
            engine = Engine(fallbacks=(lasting["centre"],))
        return Working(progress or Progress(), engine, findings or FoundLevels(), traits or {})

    def __getstate__(self) -> dict[str, Any]:
        own = ("_options", "_run", "_history", "_traits", "_ranks", "_regularizer")
        return super().__getstate__() | {name: getattr(self, name) for name in own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._space = None
        if "_reader" not in vars(self):
            self._reader = Reader(self._ranks)

    def _identity(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "num_equations": self._options["num_equations"],
            "parameters": checkpoint.describe_parameters(self.param_groups),
        }

    def _check_ranks_agree(self, parameters: list[Tensor]) -> None:
        """Ranks that start apart would take different decisions, and then wait for each other for ever."""
        groups = [[group[key] for key in GROUP_OPTIONS] for group in self.param_groups]
        for state, remedy in (
            (parameters, "parameters. Start all of them from the same values, for example with one seed"),
            (groups, "lr, bounds, metric or prior. Pass the same to all of them"),
            ((self._options, len(self._history)), "options or steps. delta is the noise level of the whole equation"),
        ):
            if len(set(self._ranks.each(checkpoint.checksum(state) % 2**24))) > 1:
                raise ValueError(f"The ranks have different {remedy}.")

    def _current_space(self) -> ParameterSpace:
        if self._space is None or not self._space.describes(self.param_groups):
            self._regularizer.bind(ParameterSpace(self.param_groups))
            former, self._space = self._space, self._regularizer.space
            if former is not None and (former.dtype, former.device) != (self._space.dtype, self._space.device):
                like = self._space.read()
                memory = {k: v.to(like) if isinstance(v, Tensor) else v for k, v in self._run.memory.items()}
                self._run, self._traits = Run(memory, layout=self._run.layout), {}
        if self._run.layout != self._space.layout:
            # Parameters were added, frozen or thawed: what was learned about the old unknown no longer applies.
            self._run = Run({}, self._run.verdict, Progress(), self._space.layout)
        return self._space

    def _current_regularizer(self) -> Regularizer:
        self._current_space()
        return self._regularizer

    def _trainable(self, may_be_none: bool = False) -> list[Tensor]:
        found = {id(p): p for group in self.param_groups for p in group["params"] if p.requires_grad}
        if not (found or may_be_none):
            raise ValueError("No parameter requires a gradient. Call requires_grad_() on the unknown.")
        return list(found.values())
