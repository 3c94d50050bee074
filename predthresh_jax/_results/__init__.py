"""What do the calls return, and what kind of number is it?"""
