graph [
  node [ id 0 label "New York" ]
  node [ id 1 label "None" ]
  node [ id 2 label "None" ]
  edge [ source 0 target 1 ]
  edge [ source 0 target 1 ]
  edge [ source 1 target 2 LinkSpeedRaw 45000000.0 ]
]
