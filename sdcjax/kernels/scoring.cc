// Scores every state at every frame. scoring.py calls this file, and has checked the types and
// shapes, and that no axis is empty.

#include "mixtures.h"
#include "subspaces.h"
#include "threads.h"

KERNEL(ScoreMixtures) {
  const Buffer features = call.Argument(0), means = call.Argument(2);
  const mixtures::Plan plan{features,         call.Argument(1), means,
                            call.Argument(3), call.Result(0),   features.Size(0),
                            features.Size(1), means.Size(0),    means.Size(1)};
  Run<mixtures::Scorer>(plan, plan.frames * plan.states * plan.components * plan.dims, call);
}

KERNEL(ScoreSubspaces) {
  auto in = [&](int i) { return call.Argument(i); };
  const Buffer features = in(0), links = in(5);
  const subspaces::Plan plan({features, in(1), in(2), in(3), in(4), links, in(6), call.Result(0),
                              features.Size(0), features.Size(1), links.Size(0), links.Size(1),
                              links.Size(2), in(2).Size(1), *(const bool*)in(7)});
  Run<subspaces::Scorer>(plan, plan.frames * plan.states * plan.components * plan.streams, call);
  // A 16-bit table cannot hold NaN, and would hide a broken frame.
  for (int64_t i = 0; i < plan.frames * plan.dims; ++i)
    if (std::isnan(plan.features[i]))
      std::fill_n(plan.scores + i / plan.dims * plan.states, plan.states, plan.features[i]);
}
