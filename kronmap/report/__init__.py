"""Plots of a model beside a trace, and the HTML report."""
