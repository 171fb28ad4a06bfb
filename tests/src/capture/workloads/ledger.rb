# Keeps each customer's orders as objects, with a statement for each; prints one line and waits.
require 'json'

Customer = Struct.new(:orders, :statement)

customers = Hash.new { |all, key| all[key] = Customer.new([], []) }
File.foreach('orders.jsonl') do |line|
  order = JSON.parse(line, symbolize_names: true)
  customer = customers[order[:customer]]
  customer.orders << order
  customer.statement << "#{customer.orders.size}: #{order.values.first(3).join(' / ')}"
end

puts "#{customers.size} customers"
$stdout.flush
$stdin.gets
