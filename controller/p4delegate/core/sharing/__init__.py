"""One table with several homes.

The entries of a shared table have one owner, which is placed, moved and laid out like any other.
It has no switch of its own, and a page on each member. Every member has a directory of all the
pages, its own shortcuts, and its own meaning for each class.

`state` has the owner and its members. `union` keeps one entry for all members' rules of a key, and
`updates` carries out their writes. `change` passes the owner's steps on to every member, and
`directories` derives their directories. `converging` has the background work, such as copying pages
into spare slots. `reuniting` and `rebuilding` are the two halves of a recovery.
"""
