"""Train a network as the mean function of a spatial panel, through its likelihood.

The network turns two covariates into one regressor. At each step `estimate` fits the
spatial lag, the slope and the variance, and optax follows the derivative of the
maximised likelihood with respect to the network's weights.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import jaxspat as jsp

jax.config.update("jax_enable_x64", True)

PERIODS, STEPS = 20, 400
MODEL = jsp.FixedEffects()
WEIGHTS = jsp.Weights.lattice(7, 7).row_standardize()
TRUTH = {"beta": jnp.ones(1), "spatial_lag": 0.5, "sigma2": 0.25}

x_key, y_key, network_key = jax.random.split(jax.random.key(0), 3)
covariates = jax.random.normal(x_key, (PERIODS, WEIGHTS.n, 2))
true_mean = jnp.sin(2 * covariates[..., :1]) + covariates[..., 1:] ** 2 / 2
panel = MODEL.simulate(y_key, TRUTH, jsp.Panel(true_mean[..., 0], true_mean, WEIGHTS))


def estimate_with(network):
    learned = jax.vmap(jax.vmap(network))(covariates)
    return jsp.estimate(MODEL, panel.replace(x=learned))


def loss(network):
    return -estimate_with(network).loglik / panel.y.size


@eqx.filter_jit
def step(network, state):
    updates, state = optimizer.update(eqx.filter_grad(loss)(network), state)
    return eqx.apply_updates(network, updates), state


def describe(name, params):
    lag, variance = params["spatial_lag"], params["sigma2"]
    print(f"{name:14} spatial_lag {lag:.3f}  sigma2 {variance:.3f}")


network = eqx.nn.MLP(2, 1, 12, 1, jax.nn.tanh, key=network_key)
optimizer = optax.adam(0.03)
state = optimizer.init(eqx.filter(network, eqx.is_array))
for _ in range(STEPS):
    network, state = step(network, state)

linear = jsp.estimate(MODEL, jsp.Panel(panel.y, covariates, WEIGHTS))
describe("Truth", TRUTH)
describe("Linear mean", linear.params)
describe("Network mean", estimate_with(network).params)
