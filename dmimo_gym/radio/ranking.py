"""Every ranking takes, place by place, the remaining station with the best score."""

from dmimo_gym.compiled.jit import inline
from dmimo_gym.compiled.lanes import LaneArray, Lanes, WordLanes, floats, where, words


@inline
def take_best(scores: LaneArray, remaining: LaneArray) -> tuple[WordLanes, Lanes]:
    """The index and the score of the best entry whose `remaining` is 1, which becomes 0.

    Scores are not negative, and the first of equals wins.
    """
    best, best_score = words(0), floats(-1.0)
    for index in range(len(remaining)):
        is_better = (remaining[index] > 0.0) & (scores[index] > best_score)
        best, best_score = where(is_better, index, best), where(is_better, scores[index], best_score)
    for index in range(len(remaining)):
        remaining[index] = where(best == index, 0.0, remaining[index])
    return best, best_score
