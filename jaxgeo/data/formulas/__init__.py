"""The formula language, which turns the text of a formula into a design matrix and random terms.

`tokens` splits the text, and `parsing` builds a `Parsed` formula from the pieces, with the help of `expressions`,
`algebra` and `random_syntax`. `formula` then binds it to a table, in which `evaluation` computes its values.

As in formulaic, a *factor* is any expression of columns, such as `log(a)`, and need not be categorical. A *term* is a
product of factors, such as `log(a):b`. The *label* of either is its text in a standard spelling.
"""
