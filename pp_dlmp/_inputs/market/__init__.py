"""What is traded: bids, fleets, sites, reserve, carbon and investments."""
