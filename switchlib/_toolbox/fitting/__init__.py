"""Maximum-likelihood fits of one-species models to counts from single cells.

`fit` has the public function and its result. The rest does three things, and is best read in this
order.

The likelihood at given values of the parameters:

- `experiment` holds the counts, and predicts their law. `log_probabilities` solves the master
  equation for one copy of the model, and `counting` allows for several copies and for capture.
- `likelihood` turns that law into the cost −ln L, with its gradient and the Fisher information.

The search for its highest point:

- `trust_region` descends from one point, and `search` does so from many, which `starts` draws.

The judgement of that point:

- `profiles` finds the ends of the intervals, and `uncertainty` says what they leave undetermined.
- `goodness` tests whether the model fits at all, and `display` prints and draws the result.

All three ask `roles` what a parameter does in the rates.
"""
