-- Notes where each word occurs and what follows it; prints one line and waits.
local words, lines = {}, {}
for line in io.lines("articles.txt") do
  lines[#lines + 1] = line
  local previous
  for column, word in line:gmatch("()(%a+)") do
    local entry = words[word] or { places = {}, followers = {} }
    words[word] = entry
    entry.places[#entry.places + 1] = { line = #lines, column = column }
    if previous then
      previous.followers[word] = (previous.followers[word] or 0) + 1
    end
    previous = entry
  end
end

print(#lines .. " lines")
io.stdout:flush()
io.read()
