"""The SOAP optimiser (Vyas et al., 2024): Adam, run in the eigenbasis of each layer's gradients.

Neighbouring ages have almost the same features, so the errors that decide a threshold lie in
directions along which Adam hardly moves. In the eigenbasis, each direction gets its own step size.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

_MEMORY = 0.99
_STEPS_A_BASIS = 10
_WIDEST = 256  # a longer side of a layer keeps its own basis, as a new one would cost too much


class Soap(torch.optim.Optimizer):
    def __init__(
        self, parameters: Iterable[Tensor], lr: float = 1e-3, momentum: float = 0.9
    ) -> None:
        super().__init__(parameters, {"lr": lr, "momentum": momentum})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        momentum = self.defaults["momentum"]  # a loaded model's groups may lack it
        for group in self.param_groups:
            for weights in group["params"]:
                if weights.grad is not None:
                    direction = _direction(weights.grad, self.state[weights], momentum)
                    weights.sub_(direction, alpha=group["lr"])


def _direction(gradient: Tensor, state: dict[str, Any], momentum: float) -> Tensor:
    if not state:
        state.update(count=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
    state["count"] = count = state["count"] + 1
    mean, square = state["mean"].lerp_(gradient, 1 - momentum), state["square"]
    if gradient.ndim == 2:
        _follow(state, "rows", gradient, square)
        _follow(state, "columns", gradient.T, square.T)
        gradient, mean = _turned(gradient, state), _turned(mean, state)
    square.mul_(_MEMORY).addcmul_(gradient, gradient, value=1 - _MEMORY)
    size = (square / (1 - _MEMORY**count)).sqrt_().add_(1e-8)
    # Just after a new basis, a direction's size can be far too small.
    direction: Tensor = (mean / size).clamp_(-1, 1).div_(1 - momentum**count)
    return _turned(direction, state, back=True)


def _follow(state: dict[str, Any], side: str, gradient: Tensor, square: Tensor) -> None:
    """Track how the gradient's rows vary together, and now and then take their basis anew."""
    if len(gradient) > _WIDEST:
        return
    spread = f"{side} spread"
    if spread not in state:
        state[spread] = gradient.new_zeros(len(gradient), len(gradient))
    state[spread].addmm_(gradient, gradient.T, beta=_MEMORY, alpha=1 - _MEMORY)
    # A gradient that is not finite has no basis. It goes on into the weights, as under Adam.
    if state["count"] % _STEPS_A_BASIS == 1 and state[spread].isfinite().all():
        basis = torch.linalg.eigh(state[spread].double())[1].to(gradient.dtype)
        if side in state:
            square.copy_((basis.T @ state[side]).square() @ square)
        state[side] = basis


def _turned(values: Tensor, state: dict[str, Any], back: bool = False) -> Tensor:
    if "rows" in state:
        values = (state["rows"] if back else state["rows"].T) @ values
    if "columns" in state:
        values = values @ (state["columns"].T if back else state["columns"])
    return values


@contextmanager
def one_thread() -> Iterator[None]:
    """Torch on one thread: faster for networks this small, and the same on any machine size."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
