"""The replay buffer, and what is made from it: hindsight goals, their labels, and goals for exploring."""
