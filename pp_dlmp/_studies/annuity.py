"""What an investment costs a year."""

from typing import Any

import numpy as np

from .._errors import InputError


def annual_cost(price: Any, life_years: Any, interest: Any, *, upkeep_share: Any = 0.0) -> Any:
    """Turn a price into equal payments at the end of each year of the equipment's life.

    With the interest i and a life of n years, that is price (i / (1 - (1 + i)^-n) + upkeep_share).
    The fraction is the capital recovery factor, which is 1 / n without interest.

    Args:
        price: What it costs to buy and build. Each argument may also be an array or a Series.
        life_years: How long it lasts.
        interest: The yearly rate as a share, such as 0.05 for 5%.
        upkeep_share: The yearly cost of operation and maintenance, as a share of the price.

    Returns:
        The cost in money per year.

    Example:
        >>> round(annual_cost(10_000, 20, 0.05))
        802
    """
    for name, value, low, high, wanted in (
        ("price", price, -np.inf, np.inf, "a finite number"),
        ("life_years", life_years, 0, np.inf, "a number of years above 0"),
        ("interest", interest, -1, 1, "a share below 1, such as 0.05 for 5%"),
        ("upkeep_share", upkeep_share, -1e-300, 1, "a share from 0 to 1, such as 0.02 for 2%"),
    ):
        numbers = np.asarray(value)
        if numbers.dtype.kind not in "iuf" or not ((numbers > low) & (numbers < high)).all():
            raise InputError(f"{name} is {value!r}. Give {wanted}.")
    rate = np.add(interest, np.equal(interest, 0) * 1e-30)  # which gives the limit, 1 / n
    recovery = rate / -np.expm1(-np.multiply(life_years, np.log1p(rate)))
    cost = np.multiply(price, recovery + upkeep_share)
    return cost if np.ndim(cost) else float(cost)
