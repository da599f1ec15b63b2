"""The MQTT transport."""

from broker.errors import BrokerError
from broker.mqtt.acl import mosquitto_acl
from broker.mqtt.connection import Connection
from broker.mqtt.endpoint import Endpoint
from broker.mqtt.network import MqttNetwork
from broker.mqtt.topics import Topics

__all__ = ["BrokerError", "Connection", "Endpoint", "MqttNetwork", "Topics", "mosquitto_acl"]
