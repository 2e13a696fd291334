"""A Bayesian fit of the cosmesis trial: NumPyro samples jaxmpl's likelihood, beside the penalized estimate."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from numpyro import distributions
from numpyro.infer import MCMC, NUTS

import jaxmpl


def model(data: jaxmpl.Observations, basis: jaxmpl.Basis) -> None:
    """The logarithms of the baseline's coefficients follow a random walk, whose step plays the part of λ."""
    beta = numpyro.sample("beta", distributions.Normal(0, 2.5).expand([data.x.shape[1]]))
    level = numpyro.sample("level", distributions.Normal(-1, 3))
    step = numpyro.sample("step", distributions.HalfNormal(1))
    moves = numpyro.sample("moves", distributions.Normal().expand([basis.size - 1]))
    theta = jnp.exp(level + step * jnp.cumsum(jnp.append(0, moves)))
    numpyro.factor("rows", jaxmpl.log_likelihood(jaxmpl.Params(beta, theta), data, basis))


def main(draws: int = 2000) -> pd.DataFrame:
    frame = jaxmpl.datasets.load_cosmesis()
    data = jaxmpl.Observations(frame["left"], frame["right"], frame["treatment"] == "radiochemotherapy")
    basis = jaxmpl.place_basis(data)
    sampler = MCMC(NUTS(model, target_accept_prob=0.95), num_warmup=draws // 2, num_samples=draws, progress_bar=False)
    sampler.run(jax.random.key(0), data, basis)
    beta, fitted = np.asarray(sampler.get_samples()["beta"][:, 0]), jaxmpl.fit(frame, "treatment").summary().iloc[0]

    columns = ["coef", "se", "lower", "upper"]
    posterior = [beta.mean(), beta.std(), *np.exp(np.quantile(beta, [0.025, 0.975]))]
    table = pd.DataFrame([posterior, fitted[columns].tolist()], ["posterior", "penalized likelihood"], columns)
    print(table.round(3), f"Divergent draws: {sampler.get_extra_fields()['diverging'].sum()} of {draws}", sep="\n")
    return table


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
