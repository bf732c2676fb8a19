"""Near-wall collisions: JaxGCRL's maze physics, without testing every limb against every wall.

A limb that reaches less than half a cell from its centre can touch only the four cells round its nearest grid
corner. Those four are tested in closed form, and the contacts go to Brax's own spring pipeline.
"""
