"""Inverse problems on other people's simulators: deepinv, deepwave, torchdiffeq and tmm_fast.

Each comes in two forms. The second, `held_out=True`, has another truth and another geometry.
"""

import math
from typing import NamedTuple

import torch


class Task(NamedTuple):
    models: list
    data: list
    start: torch.Tensor
    truth: torch.Tensor
    std: float
    bounds: tuple | None

    def error(self, x):
        """Relative. Intensities do not show the global phase of a complex unknown, so it is aligned first."""
        x = x.detach()
        aligned = x * torch.vdot(x.flatten(), self.truth.flatten()).sgn() if x.is_complex() else x
        return float(aligned.dist(self.truth) / self.truth.norm())

    def squares(self, index, x):
        """The sum of squares of one equation, in units of the noise."""
        residual = (self.models[index](x) - self.data[index]) / self.std
        return (residual * residual.conj()).real.sum()

    def misfit(self, x):
        """The residual over the noise."""
        with torch.no_grad():
            return math.sqrt(sum(self.squares(index, x) for index in range(len(self.models))) / entries(self.data))


def entries(tensors):
    return sum(tensor.numel() * (1 + tensor.is_complex()) for tensor in tensors)


def measured(models, truth, start, share, bounds=None):
    """With Gaussian noise of this share of the data's root mean square."""
    with torch.no_grad():
        exact = [model(truth) for model in models]
    std = share * math.sqrt(sum(float(y.norm()) ** 2 for y in exact) / entries(exact))
    noisy = [y + std * math.sqrt(1 + y.is_complex()) * torch.randn_like(y) for y in exact]
    return Task(models, noisy, start, truth, std, bounds)


def picture(name, side):
    from skimage import color, data, transform, util

    pixels = util.img_as_float(getattr(data, name)())
    gray = color.rgb2gray(pixels) if pixels.ndim == 3 else pixels
    return torch.from_numpy(transform.resize(gray, (side, side))).float().view(1, 1, side, side)


def tomography(held_out):
    from deepinv.physics import Tomography

    name, side, views, blocks = ("coins", 56, 36, 6) if held_out else ("shepp_logan_phantom", 64, 20, 4)
    angles, truth = torch.linspace(0, 180, views + 1)[:-1], picture(name, side)
    models = [Tomography(part, side, normalize=False).A for part in angles.view(-1, blocks).T]
    return measured(models, truth, 0 * truth, 0.01, (0.0, 1.0))


def blur(held_out):
    from deepinv.physics import BlurFFT, functional

    name, side, widths = ("astronaut", 80, (2.2, 1.1)) if held_out else ("camera", 64, (1.5, 1.5))
    truth, camera = picture(name, side), BlurFFT((1, side, side), functional.gaussian_blur(sigma=widths))
    return measured([camera.A], truth, 0 * truth + 0.5, 0.01 if held_out else 0.02, (0.0, 1.0))


def mri(held_out):
    from deepinv.physics import MultiCoilMRI

    name, side, coils, stride = ("chelsea", 48, 6, 3) if held_out else ("camera", 64, 4, 4)
    axis, lines = torch.linspace(-1, 1, side), torch.arange(side)
    plane = torch.complex(*torch.meshgrid(axis, axis, indexing="ij"))
    places = 1.4 * torch.exp(2j * math.pi * (torch.arange(coils) + 0.5) / coils).view(-1, 1, 1)
    profiles = torch.exp(-0.7 * (plane - places).abs() ** 2 + 1j * (plane * places.conj()).imag)
    profiles /= profiles.norm(dim=0)
    is_sampled = (lines % stride == 0) | ((lines - side // 2).abs() <= 3)
    mask = is_sampled.float().expand(1, 1, side, side)
    scanners = [MultiCoilMRI(mask, profile.view(1, 1, side, side), (side, side)) for profile in profiles]
    truth = picture(name, side) * torch.tensor([1.0, 0.0]).view(2, 1, 1)
    return measured([lambda x, s=s: s.A(x)[..., is_sampled] for s in scanners], truth, 0 * truth, 0.02)


def phase_object(name, side):
    return torch.polar(torch.ones(1), math.pi * (picture(name, side) - 0.5))


def phase_retrieval(held_out):
    from deepinv.physics import RandomPhaseRetrieval

    name, side, masks = ("coffee", 24, 8) if held_out else ("camera", 32, 6)
    truth, draws = phase_object(name, side), torch.Generator().manual_seed(1)
    models = [RandomPhaseRetrieval(side**2, (1, side, side), rng=draws.manual_seed(k)).A for k in range(masks)]
    return measured(models, truth, torch.ones_like(truth), 0.02)


def ptychography(held_out):
    from deepinv.physics import Ptychography

    name, side, aperture, stride = ("moon", 48, 15, 10) if held_out else ("camera", 64, 18, 14)
    axis, offsets = torch.arange(side) - side / 2, stride * torch.arange(-2, 3)
    radius = torch.hypot(axis[:, None], axis)
    probe = torch.polar((radius < aperture).float(), radius**2 / 20).unsqueeze(0)
    positions = torch.cartesian_prod(offsets, offsets).split(1)
    models = [Ptychography(img_size=(1, side, side), probe=probe, shifts=position).A for position in positions]
    truth = phase_object(name, side)
    return measured(models, truth, torch.ones_like(truth), 0.02)


def scattering(held_out):
    from deepinv.physics import Scattering, scattering

    name, side, wavenumber, contrast = ("coins", 24, 14.0, 0.4) if held_out else ("shepp_logan_phantom", 32, 20.0, 0.5)
    senders, listeners = (scattering.circular_sensors(count, radius)[0] for count, radius in ((8, 1.0), (32, 1.1)))
    setups = [Scattering(side, listeners, senders[:, k::4], background_wavenumber=wavenumber) for k in range(4)]
    truth = contrast * picture(name, side).double()
    return measured([lambda x, s=s: s.A(x + 0j) for s in setups], truth, 0 * truth, 0.02, (0.0, 1.0))


def waveforms(held_out):
    import deepwave
    from scipy.ndimage import gaussian_filter

    (depth, width), shots, hertz = ((30, 44), 4, 12.0) if held_out else ((36, 50), 5, 15.0)
    z, x = torch.arange(depth)[:, None] / depth, torch.arange(width) / width
    layers = 250.0 * (z > 0.3 + 0.1 * torch.sin(6 * x)) + 450.0 * (z > 0.75 - 0.2 * x * (1 if held_out else -0.5))
    truth = 1650 + layers + (-200.0 if held_out else 300.0) * (torch.hypot(z - 0.5, 1.4 * (x - 0.55)) < 0.13)
    pulse = deepwave.wavelets.ricker(hertz, 250, 0.002, 1.3 / hertz).view(1, 1, -1)
    surface = torch.tensor([[[1, column] for column in range(0, width, 2)]])

    def record(speed, source):
        layout = {"source_amplitudes": pulse, "source_locations": source, "receiver_locations": surface}
        return deepwave.scalar(speed, 10.0, 0.002, pml_width=10, pml_freq=hertz, max_vel=3000.0, **layout)[-1]

    sources = [torch.tensor([[[1, (2 * k + 1) * width // (2 * shots)]]]) for k in range(shots)]
    start = torch.from_numpy(gaussian_filter(truth.numpy(), 4))
    return measured([lambda v, s=s: record(v, s) for s in sources], truth, start, 0.02, (1400.0, 3000.0))


def populations(held_out):
    """The rates of predators and prey or, held out, of an epidemic."""
    from torchdiffeq import odeint

    def change(rates, state):
        first, second = state
        if held_out:
            infections = rates[0] * first * second
            return torch.stack([rates[2] * (1 - first - second) - infections, infections - rates[1] * second])
        return torch.stack([first * (rates[0] - rates[1] * second), second * (rates[3] * first - rates[2])])

    truth, start, states = (
        ([2.4, 0.7, 0.2], [1.2, 1.0, 0.4], [[0.99, 0.01], [0.8, 0.1], [0.5, 0.3]])
        if held_out
        else ([1.4, 0.9, 2.8, 1.1], [1.0, 0.7, 2.0, 0.7], [[1, 1], [2, 1], [4, 2], [3, 3]])
    )
    truth, start, states = (torch.tensor(values, dtype=torch.float64) for values in (truth, start, states))
    times = torch.linspace(0, 5, 26, dtype=torch.float64)
    models = [lambda k, u=u: odeint(lambda _, y: change(k, y), u, times, rtol=1e-5, atol=1e-7)[1:] for u in states]
    return measured(models, truth, start, 0.02, (0.01, 10.0))


def thin_films(held_out):
    """Thicknesses in metres, from reflectance spectra."""
    from tmm_fast import coh_tmm

    nanometres, indices = ([95, 50, 130, 70], [2.0, 1.38]) if held_out else ([70, 105, 80, 135, 50], [2.3, 1.46])
    truth, colours = 1e-9 * torch.tensor(nanometres).double(), torch.linspace(4e-7, 9e-7, 80, dtype=torch.float64)
    stack = torch.tensor([1.0, *(indices * 3)[: len(truth)], 1.52], dtype=torch.complex128).view(1, -1, 1)

    def reflectance(thicknesses, degrees):
        padded = torch.nn.functional.pad(thicknesses, (1, 1), value=math.inf)
        angle = torch.tensor([math.radians(degrees)], dtype=torch.float64)
        return coh_tmm("s", stack.repeat(1, 1, len(colours)), padded[None], angle, colours)["R"].view(-1)

    start = truth * (1 + 0.15 * torch.randn_like(truth))
    return measured([lambda d, a=a: reflectance(d, a) for a in (0, 30, 50, 65)], truth, start, 0.01, (5e-9, 4e-7))


IMAGING = [tomography, blur, mri, phase_retrieval, ptychography]
COSTLY = [scattering, waveforms]
FITS = [populations, thin_films]


def make(kind, held_out, seed=0):
    torch.manual_seed(seed)
    return kind(held_out)


def quiet(kind):
    """The same problem with noise of 0.03%, which takes many more cycles."""

    def remeasured(held_out):
        task = kind(held_out)
        return measured(task.models, task.truth, task.start, 3e-4, task.bounds)

    remeasured.__name__ = kind.__name__
    return remeasured


QUIET = [quiet(kind) for kind in IMAGING]
