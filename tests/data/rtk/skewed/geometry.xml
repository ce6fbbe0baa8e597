<?xml version="1.0"?>
<!DOCTYPE RTKGEOMETRY>
<RTKThreeDCircularGeometry version="3">
    <SourceToIsocenterDistance>200</SourceToIsocenterDistance>
    <SourceToDetectorDistance>330</SourceToDetectorDistance>
  <Projection>
    <GantryAngle>0</GantryAngle>
    <SourceOffsetX>4</SourceOffsetX>
    <SourceOffsetY>-2</SourceOffsetY>
    <ProjectionOffsetX>6</ProjectionOffsetX>
    <ProjectionOffsetY>-3</ProjectionOffsetY>
    <InPlaneAngle>12</InPlaneAngle>
    <OutOfPlaneAngle>7</OutOfPlaneAngle>
    <Matrix>
        -322.788708242156   -67.8557043519842   -10.3466525145334                1720
         68.6108579698606    -320.50455950243   -38.3455017804259                -860
                        0  -0.121869343405147   0.992546151641322                -200
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>70</GantryAngle>
    <SourceOffsetX>4.4</SourceOffsetX>
    <SourceOffsetY>-2.2</SourceOffsetY>
    <ProjectionOffsetX>6.6</ProjectionOffsetX>
    <ProjectionOffsetY>-3.3</ProjectionOffsetY>
    <InPlaneAngle>13.2</InPlaneAngle>
    <OutOfPlaneAngle>7.7</OutOfPlaneAngle>
    <Matrix>
        -121.421002671042   -74.3815494456549    297.706508515387                1892
        -13.6536169807586   -318.531495797514   -85.1614638691747                -946
         0.93121960009484  -0.133986185418292   0.338936215999798                -200
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>155</GantryAngle>
    <SourceOffsetX>4.8</SourceOffsetX>
    <SourceOffsetY>-2.4</SourceOffsetY>
    <ProjectionOffsetX>7.2</ProjectionOffsetX>
    <ProjectionOffsetY>-3.6</ProjectionOffsetY>
    <InPlaneAngle>14.4</InPlaneAngle>
    <OutOfPlaneAngle>8.4</OutOfPlaneAngle>
    <Matrix>
         283.615328828334     -80.83666893521    148.099757626592                2064
        -93.6101221684915   -316.378832382143    6.55892126132179               -1032
        0.418084553744985  -0.146083028562412   -0.89658521886427                -200
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>260</GantryAngle>
    <SourceOffsetX>5.2</SourceOffsetX>
    <SourceOffsetY>-2.6</SourceOffsetY>
    <ProjectionOffsetX>7.8</ProjectionOffsetX>
    <ProjectionOffsetY>-3.9</ProjectionOffsetY>
    <InPlaneAngle>15.6</InPlaneAngle>
    <OutOfPlaneAngle>9.1</OutOfPlaneAngle>
    <Matrix>
         71.5435193074826   -87.2153864740206   -310.131844877767                2236
         32.8315389406693   -314.048810965977    95.9016390977935               -1118
       -0.972412772319596  -0.158158067254484  -0.171462608145462                -200
    </Matrix>
  </Projection>
</RTKThreeDCircularGeometry>
