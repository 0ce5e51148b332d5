"""Distributed clearing: participants and the operator exchange only prices and schedules."""
