version: 2.1

executors:
  python:
    docker:
      - image: cimg/python:3.11
  docker_host:
    machine:
      image: ubuntu-2204:current

jobs:
  lint:
    executor: python
    steps:
      - checkout
      - run: make lint

  test:
    executor: python
    steps:
      - checkout
      - run: make test

  image:
    executor: docker_host
    steps:
      - checkout
      - run:
          name: Build the image and run the demo in it
          command: make container-test
      - run: docker save bids-mrs | gzip -1 > /tmp/image.tar.gz
      - persist_to_workspace:
          root: /tmp
          paths: [image.tar.gz]

  publish:
    executor: docker_host
    steps:
      - attach_workspace:
          at: /tmp/workspace
      - run:
          name: Push the tagged image
          command: |
            repository="${DOCKER_REPOSITORY:-bids/bids-mrs}"
            docker load -i /tmp/workspace/image.tar.gz
            echo "$DOCKER_TOKEN" | docker login --username "$DOCKER_USER" --password-stdin
            for tag in "${CIRCLE_TAG#v}" latest; do
              docker tag bids-mrs "$repository:$tag"
              docker push "$repository:$tag"
            done

workflows:
  build-test-deploy:
    jobs:
      - lint:
          filters: &with_tags
            tags:
              only: /.*/
      - test:
          filters: *with_tags
      - image:
          filters: *with_tags
      - publish:
          context: [dockerhub]
          requires: [lint, test, image]
          filters:
            branches:
              ignore: /.*/
            tags:
              only: /^v.*/
