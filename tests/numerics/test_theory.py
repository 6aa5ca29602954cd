import numpy as np
import pytest

from rtident import EflnIsr, InputError, steady_state_emse

U, NOISE = np.random.default_rng(0).normal(size=(2, 400_000))


def system(**settings):
    efln = EflnIsr(taps=2, q=-0.2, **settings)
    efln.weights = [0.3, -0.3, 0.6, 0.4, -0.2, -0.1, 0.05, 0.01, -0.27, 0.25]
    return efln


@pytest.mark.parametrize(
    ("mu_w", "mu_q", "lam", "deviation"),
    [(0.003, 0.04, 1, 0.03), (0.02, 0.002, 1, 0.03), (0.01, 0.02, 30, 0.3)],
)
def test_it_predicts_the_simulation(mu_w, mu_q, lam, deviation):
    output = system(mu_w=0, mu_q=0).process(U, U).estimate
    learning = system(mu_w=mu_w, mu_q=mu_q, lam=lam)
    predicted = steady_state_emse(learning, U, deviation)
    simulated = np.mean((output - learning.process(U, output + deviation * NOISE).estimate)[20_000:] ** 2)
    assert abs(10 * np.log10(predicted.emse / simulated)) < 0.5


def test_the_part_of_q_follows_mu_q_and_not_the_misprint():
    slow, fast = (steady_state_emse(system(mu_w=0.01, mu_q=mu_q), U, 0.03) for mu_q in (0.001, 0.002))
    assert (fast.weights_part, fast.q_part) == (slow.weights_part, pytest.approx(2 * slow.q_part, rel=0.01))


def test_noise_as_samples_gives_the_same():
    assert steady_state_emse(system(), U, 0.5 * NOISE).emse == pytest.approx(
        steady_state_emse(system(), U, 0.5).emse, rel=0.02
    )


@pytest.mark.parametrize("name", ["mu_w", "mu_q"])
def test_past_the_stability_limit_it_says_so(name):
    limit = getattr(steady_state_emse(system(), U, 0.03), f"{name}_limit")
    assert steady_state_emse(system(**{name: 0.99 * limit}), U, 0.03).emse > 0.01
    with pytest.raises(InputError, match=f"{name} = .* is past the stability limit"):
        steady_state_emse(system(**{name: 1.01 * limit}), U, 0.03)
