"""How is a finished rule applied, explained and stored?"""
