<scene version="2.1.0">
  <bsdf type="itu-radio-material" id="concrete">
    <string name="type" value="concrete"/>
    <float name="thickness" value="0.2"/>
  </bsdf>
  <bsdf type="itu-radio-material" id="marble">
    <string name="type" value="marble"/>
    <float name="thickness" value="0.2"/>
  </bsdf>
  <shape type="ply" id="mesh-ground">
    <string name="filename" value="ground.ply"/>
    <boolean name="face_normals" value="true"/>
    <ref id="concrete" name="bsdf"/>
  </shape>
  <shape type="ply" id="mesh-walls">
    <string name="filename" value="walls.ply"/>
    <boolean name="face_normals" value="true"/>
    <ref id="marble" name="bsdf"/>
  </shape>
</scene>
