"""`iv` for a model with several arms.

Each pair of arms is fitted as a yes/no model, on the rows that got one of the two and could have
got the other. So no third arm's effect enters (Goldsmith-Pinkham, Hull and Kolesár, 2024).
"""
