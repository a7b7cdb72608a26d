"""Drawing of arrays that the layers above have computed.

In python-control's manner, each function takes axes or None, returns the axes and shows nothing.
Matplotlib is imported when a figure is first needed.
"""
