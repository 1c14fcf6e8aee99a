"""SBML, as a translation to and from `Model`. No solver knows of it.

`verbs` has the two public functions, and `loaded` the result of reading. Only these two modules can
be imported without libSBML.

For the way in, start with `reader`, which takes these steps:

1. `document` opens the file, with the help of its `outline`, and refuses what a model cannot hold.
2. `symbols` says what each id means, once `mathml` has turned the formulas into SymPy's.
3. `units` says how many molecules an amount is.
4. `jumps` gives each reaction its changes and its rate. Where a law is a net rate, `directions`
   splits it in two, by its signs at the random states of `trials`.
5. `lines` spells the jumps as the arguments of `Model`.
6. `check` compares that model with what the `evaluator` finds in the file.

`writer` is the way out, and `printing` turns expressions into text for both ways.

References
----------
Keating and others (2020), Molecular Systems Biology 16, e9110.
"""
