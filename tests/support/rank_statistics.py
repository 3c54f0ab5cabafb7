"""Rank statistics of calibration that allow for any correlation among a forecast's figures.

Under a calibrated forecast the truth is exchangeable with the trajectories. So each trajectory
plays the truth in turn, which gives the null distribution of any statistic, and the test's power.
"""

import numpy as np
from scipy.stats import norm, rankdata

FALSE_ALARMS = 0.01
STATISTICS = ("location", "spread")


def score_truth(truth, forecast):
    """The scores [statistic] of the truth [figure] in a forecast [trajectory, figure].

    Each is standard normal if the forecast is calibrated. A positive score says that the truth is
    too high, or too far from the median.
    """
    members = np.vstack([truth, forecast])
    return _scores_among(_statistics(_scores_among(members)))[0]


def score_trajectories(truths, forecast):
    """The scores [trajectory, statistic] of each of `truths`, as if it were the truth.

    `forecast` is made from `truths` row by row, so each is scored without its own row.
    """
    null = _statistics(_scores_among(forecast))
    return _scores_against(_statistics(_scores_against(truths, forecast)), null)


def pool(scores):
    """Pool independent countries' scores [country, ...] by Stouffer's method."""
    return np.sum(scores, axis=0) / np.sqrt(len(scores))


def is_rejected(pooled):
    """The verdict on pooled scores [..., score]: two-sided tests, with Bonferroni's correction."""
    return np.abs(pooled).max(axis=-1) > norm.isf(FALSE_ALARMS / 2 / pooled.shape[-1])


def rejection_rate(scores, rng, repeats=20_000):
    """How often random trajectories are rejected, from scores [country, trajectory, score]."""
    return is_rejected(pool([rng.choice(country, repeats) for country in scores])).mean()


def _statistics(scores):
    return np.column_stack([scores.mean(axis=1), np.square(scores).mean(axis=1)])


def _scores_among(rows):
    """Each row's normal scores, from its mid-ranks among all rows."""
    return norm.ppf((rankdata(rows, axis=0) - 0.5) / len(rows))


def _scores_against(rows, others):
    """Each row's normal scores, were it to replace the same row of `others`."""
    below = rankdata(np.vstack([rows, others]), axis=0)[: len(rows)] - rankdata(rows, axis=0)
    own = (np.sign(rows - others) + 1) / 2
    return norm.ppf((below - own + 0.5) / len(rows))
