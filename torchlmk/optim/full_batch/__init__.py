"""Solvers that take all equations at one point, and so spend a cycle on each step.

Each is a record, which is replaced and never edited, so that a step can be undone and a run resumed exactly. It has:

- `objective` and `point`, which the next cycle evaluates, and the `kind` of step that the history records;
- `ask()`, which says what that evaluation must hold;
- `tell(evaluation)`, which gives the next state or else the result. The evaluation is None if the model has failed;
- `best`, its best solution so far, if it has any, to which the parameters go back after such a failure.
"""
