"""Regression discontinuity on the margin of each of an algorithm's conditions.

A row is pivotal for a condition if the answer would change were that condition alone to come out
the other way. Each condition is fitted on its pivotal rows as one running variable is, which is the
frontier design of Wong, Steiner and Cook (2013), and the fits are then pooled.
"""
