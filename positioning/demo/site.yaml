bounds: {min: [0, 0, 0], max: [12, 8, 2.7]}
tracking:
  device_height: 1.1  # where tags are usually carried
  track_unlisted: true  # so that `--tags` can add more
floors:
  - {id: flat, name: Flat, plan: {image: flat.png, width_m: 12.4, origin: [-0.2, -0.2]}}
devices:
  - {id: tag1, name: Phone}
  - {id: tag2, name: Keys}
  - {id: tag3, name: Watch}
  - {id: tag4, name: Laptop}
anchors:
  - {id: kitchen, position: [0.3, 7.7, 2.2]}
  - {id: lounge, position: [0.3, 0.3, 2.2]}
  - {id: hall, position: [6.0, 0.3, 2.0]}
  - {id: dining, position: [6.0, 7.7, 2.0]}
  - {id: bedroom, position: [11.7, 7.7, 2.2]}
  - {id: study, position: [11.7, 0.3, 2.2]}
  - {id: door, position: [6.8, 4.2, 2.0]}
  - {id: sofa, position: [0.3, 4.1, 2.0]}
  - {id: shelf, position: [11.7, 3.7, 2.0]}
zones:
  - {id: kitchen, name: Kitchen, polygon: [[0, 4.5], [7, 4.5], [7, 8], [0, 8]]}
  - {id: lounge, name: Lounge, polygon: [[0, 0], [7, 0], [7, 4.5], [0, 4.5]]}
  - {id: bedroom, name: Bedroom, polygon: [[7, 4], [12, 4], [12, 8], [7, 8]]}
  - {id: study, name: Study, polygon: [[7, 0], [12, 0], [12, 4], [7, 4]]}
