from jaxdoe.search.ace import ACE
Auto = ACE
