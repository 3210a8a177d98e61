"""The risk-control model in shares, as one second-order cone program for Clarabel.

It shares no code with the model: it walks a networkx graph, and has no tangents.
"""

import clarabel
import numpy as np
from scipy import sparse


class _Cones:
    """An affine expression is a vector, with its constant first."""

    def __init__(self, size):
        self.size, self.used = size, 1
        self.one = np.eye(1, size)[0]
        self.zero, self.positive, self.cones, self.squares = [], [], [], []
        self.gain = np.zeros(size)

    def free(self, count):
        self.used += count
        return np.eye(count, self.size, self.used - count)

    def nonnegative(self, count):
        self.positive += list(variables := self.free(count))
        return variables

    def maximum(self):
        rows = np.array([*self.zero, *self.positive, *(row for cone in self.cones for row in cone)])
        cones = [clarabel.ZeroConeT(len(self.zero)), clarabel.NonnegativeConeT(len(self.positive))]
        cones += [clarabel.SecondOrderConeT(len(cone)) for cone in self.cones]
        squares, own = np.reshape(self.squares, (-1, self.size)), slice(1, self.used)
        assert not squares[:, 0].any()
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-11, 1e-9
        settings.tol_feas = 1e-10
        solution = clarabel.DefaultSolver(
            sparse.csc_matrix(np.triu(2 * squares[:, own].T @ squares[:, own])),
            -self.gain[own],
            sparse.csc_matrix(-rows[:, own]),
            rows[:, 0],
            cones,
            settings,
        ).solve()
        assert "Solved" in str(solution.status), solution.status
        return -solution.obj_val


def optimum(graph, root, stocks, given):
    """The best objective for the parameters ``given``, which have one value for each stock."""
    count, limits, forecast = len(stocks), given["limits"], given.get("forecast", {})
    cones = _Cones(1 + len(graph) * (4 * count + 6))
    one = cones.one

    def vector(values):
        return np.array([values[stock] for stock in stocks], float)

    first_price, first_shares = vector(given["initial_prices"]), vector(given["initial_shares"])
    opening = given["initial_cash"] + first_price @ first_shares
    lot = opening / first_price  # shares are counted in lots, and money in opening wealths

    def visit(node, stage, chance, price, before, money, earlier_peak):
        children = list(graph[node])
        if not children:
            return
        p = np.array([graph.edges[node, child]["probability"] for child in children])
        r = np.array([vector(graph.nodes[child]["return"]) for child in children])
        index = np.array([graph.nodes[child]["return"]["index"] for child in children])
        lengths = np.array([graph.nodes[c]["time"] - graph.nodes[node]["time"] for c in children])
        years, rate = p @ lengths, given["cash_rate"][stage]
        mu, index_mean = p @ r, p @ index
        covariance, index_variance = np.cov(r.T, aweights=p, ddof=0), p @ (index - index_mean) ** 2
        beta = (p * (index - index_mean)) @ r / index_variance if len(p) > 1 else None
        if forecast:
            mu, std = years * vector(forecast["mean"]), vector(forecast["std"])
            order = [list(forecast["std"]).index(stock) for stock in stocks]
            covariance = np.array(forecast["correlation"])[order][:, order]
            covariance = years * covariance * np.outer(std, std)
            beta, index_mean = vector(forecast["beta"]), years * forecast["index_mean"]
            index_variance = years * forecast["index_std"] ** 2
        sigma, worth = np.sqrt(np.diag(covariance)), price * lot / opening

        u, v, y = (cones.nonnegative(count) for _ in range(3))
        cash, cost, impact, peak = cones.nonnegative(4)
        x, wealth = u - v, worth @ before + money
        a, long, short = (worth[:, None] * part for part in (x, u, v))
        net = a.sum(axis=0)
        cones.positive += [*(y - x + before), *(y + x - before)]
        steepness = vector(given["impact"]) * price / vector(given["volume"]) * lot**2 / opening
        # impact >= |z|^2 is the cone |(2 z, impact / s - s)| <= impact / s + s, for any s.
        z, s = np.sqrt(steepness)[:, None] * y, 0.03
        cones.cones.append([impact / s + s * one, impact / s - s * one, *(2 * z)])
        per_share = given["cost_per_share"] + given["transaction_cost"] * price
        cones.zero.append(cost - impact - (per_share * lot / opening) @ y)
        inflow = given["cash_flows"][stage] / opening * one
        cones.zero.append(worth @ (x - before) + cost + cash - inflow - money)

        group = [stocks.index(stock) for stock in limits["short_ratios"][0]["stocks"]]
        cones.positive += [
            *(x - np.outer(limits["min_shares"] / lot, one)),
            *(np.outer(limits["max_shares"] / lot, one) - x),
            limits["max_long"] / opening * one - long.sum(axis=0),
            limits["max_short"] / opening * one - short.sum(axis=0),
            (limits["short_ratios"][0]["max"] * long - short)[group].sum(axis=0),
            beta @ a - limits["min_beta"] * wealth,
            limits["max_beta"] * wealth - beta @ a,
            limits["max_imbalance"] / opening * one - net,
            limits["max_imbalance"] / opening * one + net,
            limits["max_cat_risk"] / opening * one - sigma @ (long + short),
            peak - wealth,
            peak - earlier_peak,
        ]

        cones.gain += chance * (mu @ a + rate * years * cash - cost)
        tracking = chance * given["tracking_aversion"][stage]
        values, vectors = np.linalg.eigh(covariance)
        spread = (vectors * np.sqrt(values.clip(min=0))).T @ a
        cones.squares += [
            *(np.sqrt(tracking + chance * given["variance_aversion"]) * spread),
            np.sqrt(tracking) * (mu @ a - index_mean * net),
            np.sqrt(tracking * index_variance) * (beta @ a - net),
        ]
        target = (mu + given["downside_shift"] * np.abs(mu) / sigma) @ a
        for child, share, returns, length in zip(children, p, r, lengths, strict=True):
            later = wealth + inflow + returns @ a + rate * length * cash - cost
            downside, drawdown = cones.nonnegative(2)
            floor = (1 - given["tolerated_drawdown"]) * peak
            cones.positive += [later, downside - target + returns @ a, drawdown - floor + later]
            cones.squares += [
                np.sqrt(chance * share * given["downside_aversion"]) * downside,
                np.sqrt(chance * share * given["drawdown_aversion"]) * drawdown,
            ]
            grown = (1 + rate * length) * cash
            visit(child, stage + 1, chance * share, price * (1 + returns), x, grown, peak)

    held, cash = np.outer(first_shares / lot, one), given["initial_cash"] / opening * one
    visit(root, 0, 1.0, first_price, held, cash, given["past_peak"] / opening * one)
    return opening * cones.maximum()
