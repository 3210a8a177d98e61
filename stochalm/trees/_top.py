"""Put the top of a shared tree together again."""

import numpy as np

from stochalm.parallel import RankGroup
from stochalm.trees._tree import Tree, part_of


def collected_top(share: Tree, data: dict[str, np.ndarray], ranks: RankGroup) -> Tree | None:
    """On the first rank, the stages down to the roots of the subtrees, with ``tree["data"]``."""
    part = part_of(share)
    assert part
    roots = share.at_stage(part.stage)
    own = slice(roots.start if ranks.rank else 0, roots.stop)
    # Above the subtrees, a node has the same position on every rank.
    columns = [share.parent, share.conditional_probability, *data.values()]
    pieces = ranks.gather([column[own] for column in columns])
    if not pieces:
        return None
    parent, probability, *values = map(np.concatenate, zip(*pieces, strict=True))
    return Tree(parent, probability, data={"data": dict(zip(data, values, strict=True))})
