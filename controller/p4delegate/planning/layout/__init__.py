"""Plans where one table's rules should lie, so that its packets take the fewest detours.

A plan is a pure function of a `problem`. It draws `samples` of keys, `cutting` divides the rules
into a few dozen groups that few of those keys would ask for, and `assignment` gives the groups to
switches. `planner` tries that in a few ways, and keeps the best if it is worth its moves.
`degrading` picks the rules to do without when there are too few slots.
"""
