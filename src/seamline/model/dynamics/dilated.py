"""The encoder `dilated`, whose reach doubles with each layer."""

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import layer_norm, linear, pad

from seamline.model.architecture import Architecture
from seamline.model.densities import bounded
from seamline.model.memo import of_weights
from seamline.model.parts import Encoder, Seen, States, Values, register

Hidden = Float[Tensor, "batch step hidden"]

# The most rows that its first layer takes in one stride. Longer strides average several of these.
_LARGEST_PATCH = 6
_DROPOUT, _FEW_STEPS = 0.1, 256
# One wild cell would otherwise drown all else within reach.
_FARTHEST = 30.0
_FIRST_LOG_STD = -2.0


@register("dilated")
class DilatedEncoder(Encoder):
    """Residual dilated convolutions at every `stride`-th row; the rows between are interpolated."""

    only_for = "dynamics"
    _pads_outages = True  # It reaches far, and has never seen a long straight line.

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        hidden, dilations = architecture.hidden, [2**layer for layer in range(architecture.layers)]
        self._patches = -(-architecture.stride // _LARGEST_PATCH)
        self._patch = architecture.stride // self._patches
        self.stride = self._patch * self._patches
        self.reach = self.stride * (sum(dilations) + 3)
        self.first = _Convolution(architecture.observed * self._patch, hidden, 1)
        self.layers = nn.ModuleList(_Convolution(hidden, hidden, each) for each in dilations)
        self.last = nn.Linear(hidden, 2 * architecture.state)

    def forward(self, values: Values, seen: Seen) -> tuple[States, States]:
        rows, further = values.shape[1], (0, 0, 0, self.stride)
        mean, log_std = self.strided(pad(values, further), pad(seen, further))
        return self._interpolated(mean)[:, :rows], self._interpolated(log_std)[:, :rows]

    def strided(self, values: Values, seen: Seen) -> tuple[States, States]:
        batch, rows, _ = values.shape
        steps, before = -(-rows // self.stride), self.stride // 2
        # A convolution is compiled anew for each length, so lengths are rounded up to a few.
        rounded = steps + -steps % 2 ** max(4, steps.bit_length() - 3)
        count = steps if _are_few(batch * steps * self._patches) else rounded
        around = 0, 0, before, count * self.stride - rows - before
        patches = pad(values.clamp(-_FARTHEST, _FARTHEST), around)
        hidden = self.first(patches.reshape(batch, count * self._patches, -1)).relu()
        if self._patches > 1:
            hidden = hidden.unflatten(1, (count, self._patches)).mean(2)
        # Padding must act as the rows past a run's end do, so every layer is zero there. The
        # step after a run's last counts, since its last rows are interpolated towards that.
        inside = (values[:, :: self.stride].abs() + seen[:, :: self.stride]).sum(2) != 0
        inside = pad(inside | pad(inside, (1, -1)), (0, count - steps))[:, :, None]
        is_padded = not inside.all()
        kept = self._kept(hidden) if self.training else None
        for at, layer in enumerate(self.layers):
            hidden = hidden * inside if is_padded else hidden
            change = layer(hidden).relu()
            hidden = hidden + change if kept is None else torch.addcmul(hidden, change, kept[at])
        hidden = layer_norm(hidden[:, :steps], hidden.shape[2:])
        mean, log_std = self.last(hidden).float().chunk(2, dim=2)
        return mean, bounded(log_std + _FIRST_LOG_STD)

    def _kept(self, hidden: Hidden) -> Float[Tensor, "layer batch 1 hidden"]:
        """Whole features drop out, drawn on the CPU so that one seed serves every device."""
        shape = len(self.layers), len(hidden), 1, hidden.shape[2]
        return ((torch.rand(shape) > _DROPOUT) / (1 - _DROPOUT)).to(hidden)

    def _interpolated(self, strided: States) -> States:
        if self.stride == 1:
            return strided
        along = torch.arange(self.stride, device=strided.device)[:, None] / self.stride
        return torch.lerp(strided[:, :-1, None], strided[:, 1:, None], along).flatten(1, 2)


def _are_few(steps: int) -> bool:
    """As in a stream, where setting a convolution up would take longer than the arithmetic."""
    return steps <= _FEW_STEPS and torch.is_inference_mode_enabled()


class _Convolution(nn.Conv2d):
    """Along time. On a CPU it is fastest to take the batch as one image with its channels last."""

    def __init__(self, inputs: int, outputs: int, dilation: int) -> None:
        super().__init__(inputs, outputs, (1, 3), padding=(0, dilation), dilation=(1, dilation))

    def forward(self, input: Hidden) -> Hidden:
        if _are_few(input.shape[:2].numel()):
            return self._as_product(input)
        return super().forward(input[None].permute(0, 3, 1, 2)).permute(0, 2, 3, 1).squeeze(0)

    def _as_product(self, input: Hidden) -> Hidden:
        apart = self.dilation[1]
        padded, size = torch.constant_pad_nd(input, (0, 0, apart, apart)), input.shape[2]
        strides = padded.shape[1] * size, size, apart * size, 1
        taps = padded.contiguous().as_strided((*input.shape[:2], 3, size), strides)
        return linear(taps.flatten(2), *self._weights())

    @of_weights
    def _weights(self) -> tuple[Float[Tensor, "output tap_input"], Tensor | None]:
        return self.weight.permute(0, 2, 3, 1).flatten(1), self.bias
