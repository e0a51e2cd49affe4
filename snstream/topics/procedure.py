"""The steps of a fit of topics: components, one pass that weighs and links them, and the tree."""

from dataclasses import replace
from typing import Any

import numpy as np

from snstream.execution.early_labels import GatherAndLabel
from snstream.execution.job import Job
from snstream.execution.linking import GatherLinks
from snstream.fitting.em import EMState, gather_job
from snstream.fitting.restarts import Procedure
from snstream.model.mstep import estimate_at
from snstream.model.tree import Tree
from snstream.topics.arranging import tree_from_links, tree_within


class Linking(Procedure):
    def job(self, state: EMState, seed: int) -> Job[Any]:
        gather = gather_job(self.options.variant, state, seed)
        return GatherAndLabel(gather, GatherLinks(gather.scorer))

    def step(self, state: EMState, gathered: Any, tree: Tree | None) -> EMState:
        sums, (links,) = gathered
        stepped = replace(super().step(state, [sums], tree), links=links, converged=True)
        if tree is None:
            return stepped
        # The means lie within their topics, and a step would carry them across the borders.
        held = estimate_at(self.options.variant, state.parameters.means, sums.counts, sums.losses)
        return replace(stepped, estimate=held)

    def arrange(self, state: EMState, tree: Tree | None, rng: np.random.Generator) -> Tree:
        if tree is not None and tree.min_topic_size is None:
            return tree  # it is whole: of one or two rows, or from a checkpoint of version 3
        assert state.links is not None
        resources = self.executor.resources
        if tree is not None:
            return tree_within(tree, state.parameters.means, state.links, self.options, resources)
        with self.executor.showing("finding topics", state.n_rows) as advance:
            tree = tree_from_links(state.estimate, state.links, self.options, resources, rng)
            advance(state.n_rows)
        return tree
