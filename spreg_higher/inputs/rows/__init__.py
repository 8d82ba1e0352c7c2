"""Which row is which unit, in which period.

``layout`` takes the labels of data and weights and returns an order with its reason, and
``roster`` keeps that order and answers for it after the fit. Nothing else decides a row's place.
"""
